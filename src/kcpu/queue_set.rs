// SPDX-License-Identifier: GPL-2.0

//! A set of queue ids.

/// One bit for each of a context's 256 queues.
///
/// [`kernel::bitmap`] would allocate for that many, and call into C for each search. Every enqueue
/// searches one of these.
#[derive(Default)]
pub(super) struct QueueSet([u64; 4]);

impl QueueSet {
    #[inline]
    pub(super) fn insert(&mut self, id: u8) {
        self.0[usize::from(id / 64)] |= 1 << (id % 64);
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u8) {
        self.0[usize::from(id / 64)] &= !(1 << (id % 64));
    }

    /// Returns the lowest id that is not in the set.
    pub(super) fn first_absent(&self) -> Option<u8> {
        Self(self.0.map(|word| !word)).first()
    }

    #[inline]
    pub(super) fn first(&self) -> Option<u8> {
        let (index, word) = self.0.iter().enumerate().find(|(_, word)| **word != 0)?;
        Some(index as u8 * 64 + word.trailing_zeros() as u8)
    }
}
