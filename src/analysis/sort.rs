// SPDX-License-Identifier: GPL-2.0

//! Sorting that suits a kernel stack.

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
