// SPDX-License-Identifier: GPL-2.0

//! How much of the device a snapshot takes in.

use super::clock::Deadline;
use super::error::{Error, Result};
use super::scope::Scope;
use crate::analysis::snapshot::Snapshot;

/// A snapshot takes in no other context once it has this many operations, jobs and awaited
/// fences, and nothing at all once it has twice as many.
const MAX_ITEMS: usize = 1 << 19;

/// The queues of one context, the *focus*, then perhaps those of all others.
///
/// The others come second and are bounded, so none can crowd out the focus.
#[derive(Clone, Copy)]
pub struct Coverage<'a> {
    focus: Option<Scope>,
    has_others: bool,
    has_excerpts: bool,
    has_threads: bool,
    /// The incident that the snapshot is for, whose queues must be there even if they are gone.
    pub incident: Option<u32>,
    /// The identities of groups that have timed out, whose incidents are covered in the same way.
    pub timed_out: &'a [u64],
    /// When to give up on the queues that are still missing.
    pub deadline: Deadline<'a>,
}

impl<'a> Coverage<'a> {
    /// Covers the operations of one context, and nothing that only verdicts need.
    pub fn only(focus: Scope, deadline: Deadline<'a>) -> Self {
        Self {
            has_others: false,
            ..Self::everything(Some(focus), deadline)
        }
    }

    /// Covers every queue, as verdicts need: a root cause may lie in any context.
    pub fn everything(focus: Option<Scope>, deadline: Deadline<'a>) -> Self {
        Self {
            focus,
            has_others: true,
            has_excerpts: false,
            has_threads: false,
            incident: None,
            timed_out: &[],
            deadline,
        }
    }

    /// Also covers the instructions and registers at each queue's position, as a full report does.
    /// That costs a second trace.
    pub fn with_excerpts(self) -> Self {
        Self {
            has_excerpts: true,
            ..self
        }
    }

    /// Also covers the threads that wait. No queue depends on them, so a timeout's report has none.
    pub fn with_threads(self) -> Self {
        Self {
            has_threads: true,
            ..self
        }
    }

    /// Says whether waiting threads are covered.
    pub fn has_threads(self) -> bool {
        self.has_threads
    }

    /// Also covers the queues of an `incident` that Panthor has lost.
    pub fn about(self, incident: u32) -> Self {
        Self {
            incident: Some(incident),
            ..self
        }
    }

    /// Also covers the groups with these identities, which their programs may have destroyed since.
    pub fn about_timeouts(self, timed_out: &'a [u64]) -> Self {
        Self { timed_out, ..self }
    }

    /// Says whether the instructions at each position are covered.
    pub fn has_excerpts(self) -> bool {
        self.has_excerpts
    }

    /// Says whether verdicts are drawn from the snapshot. They need more than the operations.
    pub fn is_for_verdicts(self) -> bool {
        self.has_others
    }

    /// Lists the rounds in which to go through the contexts.
    pub fn rounds(self) -> impl Iterator<Item = Round<'a>> {
        let round = move |is_for_focus| Round {
            coverage: self,
            is_for_focus,
            queues_counted: 0,
            items: 0,
            has_taken: false,
        };
        let first = self.focus.map(|_| round(true));
        let second = self.has_others.then(|| round(false));
        [first, second].into_iter().flatten()
    }
}

/// One pass over the contexts.
pub struct Round<'a> {
    coverage: Coverage<'a>,
    is_for_focus: bool,
    queues_counted: usize,
    items: usize,
    has_taken: bool,
}

impl Round<'_> {
    /// Says whether this is the round for a context or group. `is_in` tests whether a scope has it.
    pub fn is_for(&self, is_in: impl FnOnce(Scope) -> bool) -> bool {
        self.coverage.focus.is_some_and(is_in) == self.is_for_focus
    }

    /// Says whether to add a context or group to `snapshot` now. It fails once the snapshot is full
    /// or late. `is_in` is as for [`Self::is_for`].
    pub fn takes(
        &mut self,
        is_in: impl FnOnce(Scope) -> bool,
        snapshot: &Snapshot,
    ) -> Result<bool> {
        if !self.is_for(is_in) {
            return Ok(false);
        }
        for queue in snapshot.queues.iter().skip(self.queues_counted) {
            self.items += queue.operations.len() + queue.awaited.len() + queue.jobs.len();
        }
        self.queues_counted = snapshot.queues.len();
        // However late it is, a snapshot gets the first group or context of its focus.
        if core::mem::replace(&mut self.has_taken, true) || !self.is_for_focus {
            self.coverage.deadline.check()?;
        }
        let most = MAX_ITEMS * if self.is_for_focus { 2 } else { 1 };
        (self.items < most).then_some(true).ok_or(Error::TooLarge)
    }
}
