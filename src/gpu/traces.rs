// SPDX-License-Identifier: GPL-2.0

//! Keeps each group's traces between snapshots, so that a long job is traced once.

use super::clients::Clients;
use super::group::GroupName;
use super::progress::{Activity, Mark, Position};
use crate::analysis::collections::list::List;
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

/// The one that was used last is last.
#[derive(Default)]
pub(super) struct KeptTraces(List<Kept>);

impl KeptTraces {
    /// Hands out what is kept for `group`.
    pub(super) fn take(&mut self, group: GroupName) -> Traces {
        let is_its = |kept: &Kept| kept.group.identity == group.identity;
        let found = self.0.iter_mut().find(|kept| is_its(kept));
        let traces = found.map(|kept| core::mem::take(&mut kept.traces));
        self.0.retain(|kept| !is_its(kept));
        traces.unwrap_or_default()
    }

    /// Keeps the `traces` of `group`, if there is memory. Those unused for longest give way.
    pub(super) fn keep(&mut self, group: GroupName, positions: List<Position>, mut traces: Traces) {
        traces.forget_fleeting();
        let _ = self.0.push(Kept {
            group,
            positions,
            traces,
        });
        let size = |kept: &Kept| kept.traces.operations();
        let (mut groups, mut operations) = (self.0.len(), self.0.iter().map(size).sum::<usize>());
        self.0.retain(|kept| {
            let fits = groups <= MOST_GROUPS && operations <= MOST_OPERATIONS;
            if !fits {
                (groups, operations) = (groups - 1, operations - size(kept));
            }
            fits
        });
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
