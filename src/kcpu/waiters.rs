// SPDX-License-Identifier: GPL-2.0

//! Which queues wait for which sync objects, so that an update wakes only those.

use super::CHARGED;
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNodeReservation};

/// A set of queue ids.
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
    fn first(&self) -> Option<u8> {
        let (index, word) = self.0.iter().enumerate().find(|(_, word)| **word != 0)?;
        Some(index as u8 * 64 + word.trailing_zeros() as u8)
    }
}

/// The 16 bytes in which an object lies, since one of 64 bits overlaps two of 32, and a queue.
type Key = (u64, u8);

fn key(address: u64, queue: u8) -> Key {
    (address / 16, queue)
}

/// A queue's place among the [`Waiters`]. A wait stops at one object, so one is enough.
pub(super) struct Seat {
    queue: u8,
    /// The memory for its entry, while it has none.
    spare: Option<RBTreeNodeReservation<Key, ()>>,
    taken: Option<Key>,
}

impl Seat {
    pub(super) fn new(queue: u8) -> Result<Self> {
        Ok(Self {
            queue,
            spare: Some(RBTreeNodeReservation::new(CHARGED)?),
            taken: None,
        })
    }
}

/// The queues of a context that are blocked on sync objects, and those that are to run again.
#[derive(Default)]
pub(super) struct Waiters {
    blocked: RBTree<Key, ()>,
    woken: QueueSet,
}

impl Waiters {
    pub(super) fn is_empty(&self) -> bool {
        self.blocked.is_empty()
    }

    /// Notes that a queue waits for the object at `address`, and for no other.
    pub(super) fn enter(&mut self, seat: &mut Seat, address: u64) {
        let key = key(address, seat.queue);
        if seat.taken == Some(key) {
            return;
        }
        self.leave(seat);
        if let Some(spare) = seat.spare.take() {
            self.blocked.insert(spare.into_node(key, ()));
            seat.taken = Some(key);
        }
    }

    /// Notes that a queue waits for no object.
    pub(super) fn leave(&mut self, seat: &mut Seat) {
        if let Some(node) = seat
            .taken
            .take()
            .and_then(|key| self.blocked.remove_node(&key))
        {
            seat.spare = Some(node.into_reservation());
        }
    }

    /// Wakes the queues that wait for the object at `address`.
    #[inline]
    pub(super) fn wake_at(&mut self, address: u64) {
        let mut from = Some(0);
        while let Some(queue) = from.and_then(|from| self.first_at(address, from)) {
            self.woken.insert(queue);
            from = queue.checked_add(1);
        }
    }

    #[inline]
    fn first_at(&self, address: u64, from: u8) -> Option<u8> {
        let cursor = self.blocked.cursor_lower_bound(&key(address, from))?;
        let &found @ (_, queue) = cursor.current().0;
        (found == key(address, queue)).then_some(queue)
    }

    pub(super) fn wake_all(&mut self) {
        for &(_, queue) in self.blocked.keys() {
            self.woken.insert(queue);
        }
    }

    /// Takes the next queue that is to run again.
    #[inline]
    pub(super) fn next_woken(&mut self) -> Option<u8> {
        self.woken.first().inspect(|&id| self.woken.remove(id))
    }
}
