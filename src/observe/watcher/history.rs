// SPDX-License-Identifier: GPL-2.0

//! What has been reported, for as long as a queue or a saved snapshot could bring it up again.
//!
//! Short of memory the history forgets, so a hang may be reported again, but no report is lost.

use crate::analysis::collections::list::List;
use crate::analysis::findings::{Cause, Verdict};
use crate::analysis::snapshot::{QueueId, Root};
use crate::observe::survey::{JobPosition, Sample, SampleIndex};

/// The role that a queue had in a hang that was reported.
#[derive(Clone, Copy)]
pub(super) struct Role {
    pub(super) root: Root,
    pub(super) verdict: Verdict,
    pub(super) cause: Option<Cause>,
    /// The queue is the root, a peer of the root or in its cycle. Any of those may be named as the root.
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

/// Values by ascending identity. A new queue or group has the highest, so most are added at the end.
struct ByIdentity<T>(List<(u64, T)>);

impl<T> ByIdentity<T> {
    fn search(&self, identity: u64) -> Result<usize, usize> {
        self.0.binary_search_by_key(&identity, |&(key, _)| key)
    }

    fn get(&self, identity: u64) -> Option<&T> {
        Some(&self.0[self.search(identity).ok()?].1)
    }

    fn set(&mut self, identity: u64, value: T) {
        match self.search(identity) {
            Ok(index) => self.0[index].1 = value,
            Err(index) => {
                if self.0.push((identity, value)).is_ok() {
                    (index + 1..self.0.len())
                        .rev()
                        .for_each(|at| self.0.swap(at - 1, at));
                }
            }
        }
    }
}

pub(super) struct History {
    /// By [`JobPosition::queue`].
    queues: ByIdentity<Entry>,
    /// The groups whose end needs no further report, by [`Sample::group`].
    groups: ByIdentity<EndedGroup>,
}

impl History {
    pub(super) fn new() -> Self {
        Self {
            queues: ByIdentity(List::new()),
            groups: ByIdentity(List::new()),
        }
    }

    /// Returns the role that was reported for the queue where it now stands.
    pub(super) fn role<J>(&self, sample: &Sample<J>) -> Option<Role> {
        let entry = self.queues.get(sample.position.queue)?;
        (entry.position == sample.position).then_some(entry.role)
    }

    /// Returns when the end of the queue's group was dealt with.
    pub(super) fn ended_ms<J>(&self, sample: &Sample<J>) -> Option<u64> {
        Some(self.groups.get(sample.group)?.at_ms)
    }

    /// Says whether nothing that happens to the queue's job would be news.
    pub(super) fn is_closed<J>(&self, sample: &Sample<J>) -> bool {
        self.ended_ms(sample).is_some() || self.role(sample).is_some_and(|role| role.is_final)
    }

    pub(super) fn record<J>(&mut self, sample: &Sample<J>, role: Role) {
        let Sample { id, position, .. } = *sample;
        (self.queues).set(position.queue, Entry { id, position, role });
    }

    /// Notes that the end of the queue's group has been dealt with.
    pub(super) fn end<J>(&mut self, sample: &Sample<J>, at_ms: u64) {
        if self.ended_ms(sample).is_none() {
            let id = sample.id;
            self.groups.set(sample.group, EndedGroup { id, at_ms });
        }
    }

    /// Undoes [`Self::end`].
    pub(super) fn reopen<J>(&mut self, sample: &Sample<J>) {
        self.groups.0.retain(|&(group, _)| group != sample.group);
    }

    /// Forgets all that is in none of `indexes`.
    pub(super) fn retain_for<'a, J: Clone + 'a>(
        &mut self,
        indexes: impl Iterator<Item = &'a SampleIndex<J>> + Clone,
    ) {
        self.queues.0.retain(|(_, entry)| {
            (indexes.clone()).any(|index| index.has(entry.id, entry.position))
        });
        self.groups.0.retain(|(group, ended)| {
            (indexes.clone()).any(|index| index.has_group(ended.id, *group))
        });
    }
}
