// SPDX-License-Identifier: GPL-2.0

//! Sorting that suits a kernel stack, and a priority queue.

use crate::analysis::collections::list::{List, OutOfMemory};

/// Sorts `items` by `key` with a heap sort. `core`'s sort recurses, and keeps a buffer of up to
/// 4 KiB on the stack.
pub fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    if items.is_sorted_by_key(&key) {
        return;
    }
    for parent in (0..items.len() / 2).rev() {
        sift_down(items, parent, &key);
    }
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sift_down(&mut items[..end], 0, &key);
    }
}

fn sift_down<T, K: Ord>(heap: &mut [T], mut parent: usize, key: &impl Fn(&T) -> K) {
    while parent < heap.len() / 2 {
        let mut child = 2 * parent + 1;
        if child + 1 < heap.len() && key(&heap[child]) < key(&heap[child + 1]) {
            child += 1;
        }
        if key(&heap[parent]) >= key(&heap[child]) {
            return;
        }
        heap.swap(parent, child);
        parent = child;
    }
}

/// Items that come out greatest first.
pub struct PriorityQueue<T>(List<T>);

impl<T: Ord + Copy> PriorityQueue<T> {
    /// Adds `item`.
    pub fn push(&mut self, item: T) -> Result<(), OutOfMemory> {
        self.0.push(item)?;
        let mut child = self.0.len() - 1;
        while child > 0 && self.0[(child - 1) / 2] < item {
            self.0.swap((child - 1) / 2, child);
            child = (child - 1) / 2;
        }
        Ok(())
    }

    /// Takes out the greatest item, if `is_due` accepts it.
    pub fn pop_if(&mut self, is_due: impl FnOnce(&T) -> bool) -> Option<T> {
        let greatest = self.0.first().copied().filter(is_due)?;
        let last = self.0.pop()?;
        if let Some(first) = self.0.first_mut() {
            *first = last;
            sift_down(&mut self.0, 0, &|item: &T| *item);
        }
        Some(greatest)
    }
}

impl<T> Default for PriorityQueue<T> {
    fn default() -> Self {
        Self(List::new())
    }
}
