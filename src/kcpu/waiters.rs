// SPDX-License-Identifier: GPL-2.0

//! Which queues wait for which sync objects, so that an update wakes only those.
//!
//! One tree holds a key for each blocked queue: where its object lies, then the queue's id. The
//! waiters of one object are therefore neighbours, and an update finds them without visiting any
//! other. Waking only marks a queue. Its key stays until it has run and found its wait met.
//!
//! A wait stops at its first unmet object, so a queue has at most one key. The node for it is
//! allocated with the queue, and is always either in the tree or in the queue's [`Waiter`]. So
//! blocking needs no memory, and cannot fail.

use super::queue_set::QueueSet;
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNodeReservation};

/// The size of a 64-bit object. It overlaps two of 32 bits, so all three share their waiters.
const GRANULE: u64 = 16;

/// The number of the granule in which an object lies, and a queue that waits for it.
type Key = (u64, u8);

fn key(address: u64, queue: u8) -> Key {
    (address / GRANULE, queue)
}

/// A queue's entry among the [`Waiters`].
pub(super) struct Waiter {
    queue: u8,
    /// Its node, while that is not in the tree.
    spare: Option<RBTreeNodeReservation<Key, ()>>,
    /// Its key, while its node is in the tree.
    key: Option<Key>,
}

impl Waiter {
    pub(super) fn new(queue: u8) -> Result<Self> {
        Ok(Self {
            queue,
            spare: Some(RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?),
            key: None,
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
    pub(super) fn add(&mut self, waiter: &mut Waiter, address: u64) {
        let key = key(address, waiter.queue);
        if waiter.key == Some(key) {
            return;
        }
        self.remove(waiter);
        if let Some(spare) = waiter.spare.take() {
            self.blocked.insert(spare.into_node(key, ()));
            waiter.key = Some(key);
        }
    }

    /// Notes that a queue waits for no object.
    pub(super) fn remove(&mut self, waiter: &mut Waiter) {
        if let Some(node) = waiter
            .key
            .take()
            .and_then(|key| self.blocked.remove_node(&key))
        {
            waiter.spare = Some(node.into_reservation());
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
