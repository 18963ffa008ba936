// SPDX-License-Identifier: GPL-2.0

//! Finding an object in a sorted list, mostly without a search.

use super::values::Key;
use crate::analysis::collections::list::{List, OutOfMemory};

const EMPTY: u32 = u32::MAX;
const CROWDED: u32 = u32::MAX - 1;

/// A hash table of positions. Keys that share a slot are left to a binary search, so a program
/// that chooses its addresses to collide gains nothing.
pub(super) struct Index(List<u32>);

impl Index {
    pub(super) fn new(keys: impl ExactSizeIterator<Item = Key>) -> Result<Self, OutOfMemory> {
        let slots = (8 * keys.len()).next_power_of_two();
        let mut this = Self(List::filled(EMPTY, slots)?);
        for (position, key) in (0..).zip(keys) {
            let slot = this.slot(key);
            let entry = &mut this.0[slot];
            *entry = if *entry == EMPTY { position } else { CROWDED };
        }
        Ok(this)
    }

    fn slot(&self, key: Key) -> usize {
        let word = match key {
            Key::Object(_, address, width) => address ^ width as u64,
            Key::Fence(fence) => fence.context.rotate_left(32) ^ fence.seqno,
            Key::Timeline(object) => object.into(),
        };
        // Fibonacci hashing: the product's high bits depend on all of `word`.
        let hash = word.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((u128::from(hash) * self.0.len() as u128) >> u64::BITS) as usize
    }

    /// Returns the position of `key` in `items`, the sorted list that this was made from.
    pub(super) fn find<T>(
        &self,
        key: Key,
        items: &[T],
        key_of: impl Fn(&T) -> Key,
    ) -> Option<usize> {
        match self.0[self.slot(key)] {
            EMPTY => None,
            CROWDED => items.binary_search_by_key(&key, key_of).ok(),
            position => Some(position as usize).filter(|&at| key_of(&items[at]) == key),
        }
    }
}
