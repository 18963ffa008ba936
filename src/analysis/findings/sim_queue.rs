// SPDX-License-Identifier: GPL-2.0

//! One queue of the simulation.

use super::blockage::Awaited;
use super::steps::Step;
use super::values::Space;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{Health, Queue};

/// The obstacles that the simulation overlooks: those of this phase, and of all before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    /// Queues that move carry on.
    Moving,
    /// So do those that are stalled or have missed a wake-up, and other drivers signal their fences.
    Stalled,
    /// Queues that have faulted or been ended make their writes.
    Dead,
    /// The CPU meets the waits that no queue can.
    Unwritten,
}

/// A queue, and how far the simulation has run it.
pub(super) struct SimQueue<'a> {
    pub(super) queue: &'a Queue,
    pub(super) space: Space<'a>,
    pub(super) steps: List<Step<'a>>,
    /// The next step to run.
    pub(super) at: usize,
    /// The blockage that had to give way for the queue to get here. Whoever needs the queue's next
    /// write stands behind that blockage.
    pub(super) blockage: Option<usize>,
    /// `blockage` is a real obstacle and not just work in progress, so no later one replaces it.
    pub(super) is_stuck: bool,
    /// The phase from which it runs.
    pub(super) from: Phase,
    /// Writes that none of its waits can hold back: deferred ones in flight, or all if it is dead.
    pub(super) free_writes: Option<FreeWrites>,
    /// The blockage that stands for its having been ended.
    pub(super) termination: Option<usize>,
    /// The last step at which it has asked to be released.
    pub(super) watched: Option<usize>,
}

/// The steps of a queue before `end`, which run in `phase`, once `blockage` has given way.
#[derive(Clone, Copy)]
pub(super) struct FreeWrites {
    pub(super) end: usize,
    pub(super) phase: Phase,
    pub(super) blockage: usize,
}

impl<'a> SimQueue<'a> {
    pub(super) fn awaited(&self) -> Option<Awaited<'a>> {
        match *self.steps.get(self.at)? {
            Step::Wait { awaited, .. } => Some(awaited),
            _ => None,
        }
    }

    pub(super) fn timed_out(&self) -> bool {
        self.queue.health == Health::TimedOut
    }
}
