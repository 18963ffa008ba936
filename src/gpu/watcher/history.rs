// SPDX-License-Identifier: GPL-2.0

//! What has been reported, for as long as a queue or a saved snapshot could bring it up again.
//!
//! Short of memory it forgets, so a hang may be reported again, but no report is lost.

use crate::analysis::findings::{Cause, Verdict};
use crate::analysis::snapshot::{QueueId, Root};
use crate::gpu::progress::{JobPosition, Sample, SampleIndex};
use kernel::alloc::flags::{__GFP_NOWARN, GFP_NOWAIT};
use kernel::rbtree::RBTree;

/// The role that a queue had in a hang that was reported.
#[derive(Clone, Copy)]
pub(super) struct Role {
    pub(super) root: Root,
    pub(super) verdict: Verdict,
    pub(super) cause: Option<Cause>,
    /// It is the root, a peer of it or in its cycle, any of which may be named as the root.
    pub(super) is_culprit: bool,
    /// Panthor has ended a culprit's group, so whatever becomes of this job needs no new report.
    pub(super) is_final: bool,
}

struct Entry {
    id: QueueId,
    position: JobPosition,
    role: Role,
}

struct EndedGroup {
    /// One of the group's queues.
    id: QueueId,
    at_ms: u64,
}

pub(super) struct History {
    /// By [`JobPosition::queue`].
    queues: RBTree<u64, Entry>,
    /// The groups whose end needs no further report, by [`Sample::group`].
    groups: RBTree<u64, EndedGroup>,
    /// The newest incident that came while reports were switched off. Their ids ascend.
    pub(super) last_silenced: Option<u32>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            queues: RBTree::new(),
            groups: RBTree::new(),
            last_silenced: None,
        }
    }
}

impl History {
    /// Returns the role that was reported for the queue where it now stands.
    pub(super) fn role(&self, sample: &Sample) -> Option<Role> {
        let entry = self.queues.get(&sample.position.queue)?;
        (entry.position == sample.position).then_some(entry.role)
    }

    /// Returns when the end of the queue's group was dealt with.
    pub(super) fn ended_ms(&self, sample: &Sample) -> Option<u64> {
        Some(self.groups.get(&sample.group)?.at_ms)
    }

    /// Says whether nothing that happens to the queue's job would be news.
    pub(super) fn is_closed(&self, sample: &Sample) -> bool {
        self.ended_ms(sample).is_some() || self.role(sample).is_some_and(|role| role.is_final)
    }

    pub(super) fn record(&mut self, sample: &Sample, role: Role) {
        let Sample { id, position, .. } = *sample;
        insert(
            &mut self.queues,
            position.queue,
            Entry { id, position, role },
        );
    }

    /// Notes that the end of the queue's group has been dealt with.
    pub(super) fn end(&mut self, sample: &Sample, at_ms: u64) {
        if self.ended_ms(sample).is_none() {
            insert(
                &mut self.groups,
                sample.group,
                EndedGroup {
                    id: sample.id,
                    at_ms,
                },
            );
        }
    }

    /// Forgets all that is in none of `sample_indexes`.
    pub(super) fn retain_for<'a>(
        &mut self,
        sample_indexes: impl Iterator<Item = &'a SampleIndex> + Clone,
    ) {
        retain(&mut self.queues, |_, entry| {
            sample_indexes
                .clone()
                .any(|it| it.has(entry.id, entry.position))
        });
        retain(&mut self.groups, |group, ended| {
            sample_indexes
                .clone()
                .any(|it| it.has_group(ended.id, group))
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
