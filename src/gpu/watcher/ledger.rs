// SPDX-License-Identifier: GPL-2.0

//! What has been reported, for as long as a queue or a kept snapshot could bring it up again.
//!
//! Short of memory it forgets, so a hang may be reported again, but no report is lost.

use crate::analysis::findings::Verdict;
use crate::analysis::snapshot::QueueId;
use crate::gpu::progress::{Mark, Position, Roster};
use kernel::alloc::flags::{GFP_NOWAIT, __GFP_NOWARN};
use kernel::rbtree::RBTree;

/// The part that a queue had in a hang that was reported.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub(super) root: QueueId,
    pub(super) verdict: Verdict,
    /// It is the root, a peer of it or in its cycle, any of which may be named as the root.
    pub(super) is_culprit: bool,
    /// A culprit has been ended, so whatever becomes of this job follows from that.
    pub(super) is_final: bool,
}

struct Entry {
    id: QueueId,
    position: Position,
    part: Part,
}

struct Ended {
    /// One of the group's queues.
    id: QueueId,
    at_ms: u64,
}

pub(super) struct Ledger {
    /// By [`Position::queue`].
    queues: RBTree<u64, Entry>,
    /// The groups whose end needs no further report, by [`Mark::group`].
    groups: RBTree<u64, Ended>,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            queues: RBTree::new(),
            groups: RBTree::new(),
        }
    }
}

impl Ledger {
    /// Returns the part that was reported for the queue where it now stands.
    pub(super) fn part(&self, mark: &Mark) -> Option<Part> {
        let entry = self.queues.get(&mark.position.queue)?;
        (entry.position == mark.position).then_some(entry.part)
    }

    /// Returns when the end of the queue's group was dealt with.
    pub(super) fn ended_ms(&self, mark: &Mark) -> Option<u64> {
        Some(self.groups.get(&mark.group)?.at_ms)
    }

    /// Says whether nothing that happens to the queue's job would be news.
    pub(super) fn is_closed(&self, mark: &Mark) -> bool {
        self.ended_ms(mark).is_some() || self.part(mark).is_some_and(|part| part.is_final)
    }

    pub(super) fn record(&mut self, mark: &Mark, part: Part) {
        let Mark { id, position, .. } = *mark;
        insert(
            &mut self.queues,
            position.queue,
            Entry { id, position, part },
        );
    }

    /// Notes that the end of the queue's group has been dealt with.
    pub(super) fn end(&mut self, mark: &Mark, at_ms: u64) {
        if self.ended_ms(mark).is_none() {
            insert(&mut self.groups, mark.group, Ended { id: mark.id, at_ms });
        }
    }

    /// Forgets all that is in none of `rosters`.
    pub(super) fn retain_for<'a>(&mut self, rosters: impl Iterator<Item = &'a Roster> + Clone) {
        retain(&mut self.queues, |_, entry| {
            rosters.clone().any(|it| it.has(entry.id, entry.position))
        });
        retain(&mut self.groups, |group, ended| {
            rosters.clone().any(|it| it.has_group(ended.id, group))
        });
    }
}

fn insert<T>(tree: &mut RBTree<u64, T>, key: u64, value: T) {
    let _ = tree.try_create_and_insert(key, value, GFP_NOWAIT | __GFP_NOWARN);
}

fn retain<T>(tree: &mut RBTree<u64, T>, keep: impl Fn(u64, &T) -> bool) {
    let mut from = 0;
    while let Some(cursor) = tree.cursor_lower_bound(&from) {
        let (&key, value) = cursor.current();
        if !keep(key, value) {
            tree.remove(&key);
        }
        let Some(next) = key.checked_add(1) else {
            return;
        };
        from = next;
    }
}
