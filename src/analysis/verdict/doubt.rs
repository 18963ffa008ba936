// SPDX-License-Identifier: GPL-2.0

//! Withdraws the verdicts that something unseen could overturn.

use super::super::list::{List, OutOfMemory};
use super::super::snapshot::{AddressSpace, Snapshot};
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
            Step::Cut => Gap::Cut(queue.id, queue.truncated?),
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

pub(super) fn withdraw_verdicts(
    snapshot: &Snapshot,
    lanes: &[Lane<'_>],
    holds: &mut [Hold<'_>],
) -> Result<(), OutOfMemory> {
    let mut wildcards = List::collect(lanes.iter().filter_map(|lane| first_wildcard(lane, holds)))?;
    sort_by_key(&mut wildcards, |wild| (wild.space, wild.behind));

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
                    .or(snapshot.incomplete.then_some(Gap::Queues))
            }
            (Verdict::ForeignFence, _) => snapshot.incomplete.then_some(Gap::Queues),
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
