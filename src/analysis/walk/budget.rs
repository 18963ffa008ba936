// SPDX-License-Identifier: GPL-2.0

//! The bounds on a walk's time and memory.
//!
//! Straight-line code is bounded by the bytes that were submitted, so it gets a large allowance.
//! Only repetition, such as a loop, lets a few bytes run for ever, so repetition gets a small one.

use crate::analysis::snapshot::Truncation;

/// The most sync operations that are traced in one queue.
pub const MAX_OPERATIONS: u32 = 1 << 18;

/// How many steps pass between two calls of the `has_time` given to [`Budget::until`].
const STEPS_PER_POLL: u32 = 1 << 14;

/// The work that walks may still do. An instruction is one step.
pub struct Budget<'a> {
    steps: u32,
    operations: u32,
    has_time: &'a dyn Fn() -> bool,
}

impl Budget<'static> {
    /// The most steps that one pass over a queue takes.
    pub const PER_QUEUE: u32 = 1 << 24;

    /// By how many steps repetition may exceed all other steps, in one pass over a queue.
    pub const REPETITION: u32 = 1 << 19;

    /// The steps that a read of memory counts for.
    pub const READ: u32 = 32;

    /// The steps that a sync operation counts for. Listing it takes one more read at most.
    pub const OPERATION: u32 = 16;

    /// Allows `steps`, and the tracing of so many sync `operations`.
    pub fn new(steps: u32, operations: u32) -> Self {
        Self {
            steps,
            operations,
            has_time: &|| true,
        }
    }

    /// Also ends all tracing once `has_time`, which is called now and then, says no.
    pub fn until(self, has_time: &dyn Fn() -> bool) -> Budget<'_> {
        Budget {
            steps: self.steps,
            operations: self.operations,
            has_time,
        }
    }
}

impl<'a> Budget<'a> {
    /// Returns the steps that are left.
    pub fn remaining(&self) -> u32 {
        self.steps
    }

    /// Makes sure that at least so many `steps` and `operations` are left.
    pub fn top_up(&mut self, steps: u32, operations: u32) {
        self.steps = self.steps.max(steps);
        self.operations = self.operations.max(operations);
    }

    /// Returns a meter for one pass over a queue, with one of `shares` equal parts of what is left.
    ///
    /// The caller passes the number of queues still to be traced, so an endless stream cannot
    /// starve the queues after it.
    pub(super) fn meter(&self, shares: usize) -> Meter<'a> {
        let part = |whole: u32| (whole as usize / shares.max(1)) as u32;
        let steps = part(self.steps).min(Budget::PER_QUEUE);
        Meter {
            spent: 0,
            repeated: 0,
            next_poll: steps.min(STEPS_PER_POLL),
            steps,
            operations: part(self.operations).min(MAX_OPERATIONS) as usize,
            has_time: self.has_time,
        }
    }

    /// Takes off what a pass has spent.
    pub(super) fn charge(&mut self, meter: &Meter<'_>) {
        self.steps = self.steps.saturating_sub(meter.spent.min(meter.steps));
    }

    /// Takes off the operations of a trace, which cost memory for as long as it exists.
    pub(super) fn hold(&mut self, operations: usize) {
        self.operations = self.operations.saturating_sub(operations as u32);
    }

    /// Gives back the operations of a trace that has been dropped.
    pub(super) fn release(&mut self, operations: usize) {
        self.operations = self.operations.saturating_add(operations as u32);
    }
}

/// What one pass over a queue may do, and has done.
pub(super) struct Meter<'a> {
    spent: u32,
    /// The part of `spent` that was repetition.
    repeated: u32,
    next_poll: u32,
    steps: u32,
    pub(super) operations: usize,
    has_time: &'a dyn Fn() -> bool,
}

impl Meter<'_> {
    pub(super) fn spent(&self) -> u32 {
        self.spent
    }

    pub(super) fn repeated(&self) -> u32 {
        self.repeated
    }

    #[inline(always)]
    pub(super) fn spend(&mut self, steps: u32) -> Result<(), Truncation> {
        // No caller goes on after an error, so this stays near `PER_QUEUE`.
        self.spent = self.spent.wrapping_add(steps);
        match self.spent <= self.next_poll {
            true => Ok(()),
            false => self.poll(),
        }
    }

    /// Counts `steps`, which have been spent, as repetition.
    pub(super) fn repeat(&mut self, steps: u32) -> Result<(), Truncation> {
        self.repeated = self.repeated.saturating_add(steps).min(self.spent);
        let allowed = Budget::REPETITION + (self.spent - self.repeated);
        (self.repeated <= allowed)
            .then_some(())
            .ok_or(Truncation::StepLimit)
    }

    #[cold]
    fn poll(&mut self) -> Result<(), Truncation> {
        if self.spent > self.steps || !(self.has_time)() {
            return Err(Truncation::StepLimit);
        }
        self.next_poll = self.steps.min(self.spent + STEPS_PER_POLL);
        Ok(())
    }
}
