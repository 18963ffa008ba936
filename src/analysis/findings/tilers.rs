// SPDX-License-Identifier: GPL-2.0

//! A tiler that is refused memory waits for earlier passes to be drawn, though at no sync object.

use super::blockage::Blockage;
use super::own_work;
use super::sim_queue::SimQueue;
use super::verdict::{Cause, Diagnosis};

/// Puts a tiler that was refused memory behind the queue of its group that would give some back, if
/// that queue is held up by something else. Returns whether any blockage has changed.
pub(super) fn link(sims: &[SimQueue<'_>], blockages: &mut [Blockage<'_>]) -> bool {
    let mut has_changed = false;
    for group in sims.chunk_by(|a, b| a.queue.id.group() == b.queue.id.group()) {
        for tiler in group {
            let deferred = tiler.free_writes.map(|writes| writes.blockage);
            let lacks_heap = |&at: &usize| {
                let heap = tiler
                    .queue
                    .details
                    .as_deref()
                    .and_then(|details| details.heap);
                blockages[at].diagnosis == Some(Diagnosis::of(Cause::TilerHeap))
                    && heap.is_some_and(|heap| heap.limits.is_some())
            };
            let Some(own) = [tiler.blockage, deferred]
                .into_iter()
                .flatten()
                .find(lacks_heap)
            else {
                continue;
            };
            let draws = |sim: &&SimQueue<'_>| {
                let details = sim.queue.details.as_deref();
                details
                    .and_then(|details| details.work)
                    .is_some_and(|work| work.has_fragment)
                    && !details.is_some_and(own_work::lacks_heap)
            };
            let mut helpers = group.iter().filter(draws).filter_map(|sim| sim.blockage);
            if let Some(helper) = helpers.find(|&at| blockages[at].end != own) {
                let blockage = &mut blockages[own];
                (blockage.diagnosis, blockage.next) = (None, Some(helper));
                (blockage.lacks_heap, has_changed) = (true, true);
            }
        }
    }
    has_changed
}
