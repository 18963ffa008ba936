// SPDX-License-Identifier: GPL-2.0

//! Withdraws the verdicts that something unseen could overturn.

use super::super::list::{List, OutOfMemory};
use super::super::snapshot::{AddressSpace, Fence, Queue, QueueId, Snapshot, Truncation};
use super::super::sort::sort_by_key;
use super::run::Lane;
use super::steps::Step;
use super::{Awaited, Cause, Gap, Hold, Verdict};

/// A step that could write any object of its address space.
struct Wildcard {
    space: AddressSpace,
    /// The root that it stands behind. It cannot run before that root gives way, so it casts no
    /// doubt on it.
    behind: Option<usize>,
    gap: Gap,
}

fn first_wildcard(lane: &Lane<'_>, holds: &[Hold<'_>]) -> Option<Wildcard> {
    let queue = lane.queue;
    let (at, gap) = lane.steps.iter().enumerate().find_map(|(at, step)| {
        let gap = match step {
            Step::Update(update) if update.address.is_none() => Gap::Update(queue.id),
            Step::Cut => Gap::cut_of(queue)?,
            _ => return None,
        };
        Some((at, gap))
    })?;
    let hold = &holds[lane.hold?];
    Some(Wildcard {
        space: queue.space,
        behind: (hold.step <= at).then_some(hold.root),
        gap,
    })
}

/// The first cut, in each kind of queue, that may have taken a fence's signal with it.
#[derive(Default)]
struct LostSignals {
    kcpu: Option<Gap>,
    gpu: Option<Gap>,
}

impl LostSignals {
    fn new(snapshot: &Snapshot) -> Self {
        let mut lost = Self::default();
        for queue in snapshot.queues.iter() {
            let first = match (queue.id, queue.truncated) {
                (QueueId::Kcpu { .. }, _) => &mut lost.kcpu,
                // The other cuts end the walk, but not the list of jobs.
                (_, Some(Truncation::OperationLimit | Truncation::OutOfMemory)) => &mut lost.gpu,
                _ => continue,
            };
            *first = first.or(Gap::cut_of(queue));
        }
        lost
    }

    /// Returns the cut that may be why `fence`, which `waiter` waits for, seems foreign.
    fn hiding(&self, fence: &Fence, waiter: &Queue) -> Option<Gap> {
        match fence.driver.as_bytes() {
            driver if driver == Fence::KCPU_DRIVER.to_bytes() => self.kcpu,
            b"drm_sched" => self.gpu,
            // Its members are missing.
            b"dma_fence_array" | b"dma_fence_chain" => Gap::cut_of(waiter),
            _ => None,
        }
    }
}

pub(super) fn withdraw_verdicts(
    snapshot: &Snapshot,
    lanes: &[Lane<'_>],
    holds: &mut [Hold<'_>],
) -> Result<(), OutOfMemory> {
    let mut wildcards = List::collect(lanes.iter().filter_map(|lane| first_wildcard(lane, holds)))?;
    sort_by_key(&mut wildcards, |wild| (wild.space, wild.behind));
    let lost_signals = LostSignals::new(snapshot);
    let missing_queues = snapshot.incomplete.then_some(Gap::Queues);

    for index in 0..holds.len() {
        let Hold {
            queue,
            awaited,
            root,
            ..
        } = holds[index];
        let Some(Cause { verdict, .. }) = holds[root].cause else {
            continue;
        };
        let gap = match (verdict, awaited) {
            (
                Verdict::NoWriter | Verdict::SelfDeadlock | Verdict::Cycle,
                Some(Awaited::Object(_)),
            ) => {
                let start = wildcards.partition_point(|wild| wild.space < queue.space);
                let end = wildcards.partition_point(|wild| wild.space <= queue.space);
                let in_space = &wildcards[start..end];
                // They are sorted by root, so if one has another root, the first or last has.
                (in_space.first().into_iter().chain(in_space.last()))
                    .find(|wild| wild.behind != Some(root))
                    .map(|wild| wild.gap)
                    .or(missing_queues)
            }
            (
                Verdict::ForeignFence,
                Some(Awaited::Fences([fence, ..]) | Awaited::Dependencies([fence, ..])),
            ) => lost_signals.hiding(fence, queue).or(missing_queues),
            _ => None,
        };
        if let Some(gap) = gap {
            holds[root].cause = Some(Cause {
                withdrawn: Some(verdict),
                ..Cause::unknown(gap)
            });
        }
    }
    Ok(())
}
