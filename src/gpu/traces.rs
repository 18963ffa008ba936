// SPDX-License-Identifier: GPL-2.0

//! Keeps each group's traces between snapshots, so that a long job is traced once.

use super::clients::Clients;
use super::group::GroupName;
use super::progress::{Activity, Mark, Position};
use crate::analysis::list::List;
use crate::analysis::walk::{Traces, MAX_OPERATIONS};

/// Nobody is charged for these, so no more operations are kept, and the traces of no more groups.
const MOST_OPERATIONS: usize = 2 * MAX_OPERATIONS as usize;
const MOST_GROUPS: usize = 64;

struct Kept {
    group: GroupName,
    /// Where its unfinished queues stood.
    positions: List<Position>,
    traces: Traces,
}

#[derive(Default)]
pub(super) struct KeptTraces(List<Kept>);

impl KeptTraces {
    /// Hands out what is kept for `group`.
    pub(super) fn take(&mut self, group: GroupName) -> Traces {
        let index = (self.0.iter()).position(|kept| kept.group.identity == group.identity);
        let last = self.0.len().saturating_sub(1);
        let kept = index.and_then(|index| {
            self.0.swap(index, last);
            self.0.pop()
        });
        kept.map(|kept| kept.traces).unwrap_or_default()
    }

    /// Keeps the `traces` of `group`, if there is room. The smallest, which are the quickest to
    /// make again, give way first.
    pub(super) fn keep(&mut self, group: GroupName, positions: List<Position>, mut traces: Traces) {
        traces.forget_fleeting();
        let size = |kept: &Kept| kept.traces.operations();
        let total: usize = self.0.iter().map(size).sum();
        if total + traces.operations() > MOST_OPERATIONS {
            return;
        }
        let kept = Kept {
            group,
            positions,
            traces,
        };
        if self.0.len() < MOST_GROUPS {
            let _ = self.0.push(kept);
        } else if let Some(smallest) = self.0.iter_mut().min_by_key(|kept| size(kept)) {
            *smallest = kept;
        }
    }

    /// Drops those of the groups in which, going by a new `survey`, every queue has moved on.
    pub(super) fn forget_finished(&mut self, survey: &[Mark]) {
        self.0.retain(|kept| {
            let marks = survey
                .iter()
                .filter(|mark| mark.group == kept.group.identity);
            marks.map(|mark| mark.position).any(|now| {
                let is_same_job =
                    |then: &Position| (then.queue, then.count) == (now.queue, now.count);
                now.activity == Activity::Ended || kept.positions.iter().any(is_same_job)
            })
        });
    }

    /// Drops those of the clients that have gone, which starts no survey.
    pub(super) fn forget_all_but(&mut self, clients: &Clients) {
        self.0.retain(|kept| clients.has(kept.group.client));
    }
}
