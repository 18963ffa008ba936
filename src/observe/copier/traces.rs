// SPDX-License-Identifier: GPL-2.0

//! Keeps each group's traces between snapshots, so that a long job is traced once.

use crate::analysis::collections::list::List;
use crate::analysis::walk::{Traces, MAX_OPERATIONS};
use crate::observe::clients::Clients;
use crate::observe::driver::GroupName;
use crate::observe::survey::{Activity, JobPosition, Sample};

/// Nobody is charged for the cache, so it holds no more operations and groups than these.
const MOST_OPERATIONS: usize = 2 * MAX_OPERATIONS as usize;
const MOST_GROUPS: usize = 256;

struct CacheEntry {
    group: GroupName,
    /// Where its unfinished queues stood.
    positions: List<JobPosition>,
    traces: Traces,
    size: usize,
}

/// The entries, with the most recently used one last.
#[derive(Default)]
pub(crate) struct TraceCache(List<CacheEntry>);

impl TraceCache {
    /// Hands out what is cached for `group`.
    #[inline(never)]
    pub(super) fn take(&mut self, group: GroupName) -> Traces {
        let is_its = |entry: &CacheEntry| entry.group.identity == group.identity;
        let found = self.0.iter_mut().find(|entry| is_its(entry));
        let traces = found.map(|entry| core::mem::take(&mut entry.traces));
        self.0.retain(|entry| !is_its(entry));
        traces.unwrap_or_default()
    }

    /// Keeps the `traces` of `group`, if there is memory. The least recently used give way.
    #[inline(never)]
    pub(super) fn keep(
        &mut self,
        group: GroupName,
        positions: List<JobPosition>,
        mut traces: Traces,
    ) {
        traces.forget_fleeting();
        let _ = self.0.push(CacheEntry {
            group,
            positions,
            size: traces.size(),
            traces,
        });
        let size = |entry: &CacheEntry| entry.size;
        let (mut groups, mut operations) = (self.0.len(), self.0.iter().map(size).sum::<usize>());
        if groups <= MOST_GROUPS && operations <= MOST_OPERATIONS {
            return;
        }
        self.0.retain(|entry| {
            let fits = groups <= MOST_GROUPS && operations <= MOST_OPERATIONS;
            if !fits {
                (groups, operations) = (groups - 1, operations - size(entry));
            }
            fits
        });
    }

    /// Drops the traces of the groups in which, going by a new `survey`, every queue has moved on.
    pub(crate) fn forget_finished<J>(&mut self, survey: &[Sample<J>]) {
        self.0.retain(|entry| {
            let samples = survey
                .iter()
                .filter(|sample| sample.group == entry.group.identity);
            samples.map(|sample| sample.position).any(|now| {
                let is_same_job =
                    |then: &JobPosition| (then.queue, then.count) == (now.queue, now.count);
                now.activity == Activity::Ended || entry.positions.iter().any(is_same_job)
            })
        });
    }

    /// Drops the traces of the clients that have gone. A client's going starts no survey.
    pub(crate) fn forget_all_but(&mut self, clients: &Clients) {
        self.0
            .retain(|entry| clients.get(entry.group.client).is_some());
    }
}
