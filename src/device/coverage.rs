// SPDX-License-Identifier: GPL-2.0

//! How much of the device a snapshot takes in.

use super::deadline::Deadline;
use super::scope::Scope;
use crate::analysis::snapshot::Snapshot;
use kernel::prelude::*;

/// A snapshot takes in no other context once it has this many operations, jobs and awaited
/// fences, and nothing at all once it has twice as many.
const MAX_ITEMS: usize = 1 << 19;

/// The queues of one context, the *focus*, then perhaps those of all others.
///
/// The others come second and are bounded, so none can crowd out the focus.
#[derive(Clone, Copy)]
pub(crate) struct Coverage {
    focus: Option<Scope>,
    has_others: bool,
    has_excerpts: bool,
    has_threads: bool,
    /// The incident that it is for, whose queues must be there even if they are gone.
    pub(crate) incident: Option<u32>,
    pub(crate) deadline: Deadline,
}

impl Coverage {
    pub(crate) fn only(focus: Scope, deadline: Deadline) -> Self {
        Self {
            focus: Some(focus),
            has_others: false,
            has_excerpts: false,
            has_threads: false,
            incident: None,
            deadline,
        }
    }

    /// Covers every queue, as verdicts need: a root cause may lie in any context.
    pub(crate) fn everything(focus: Option<Scope>, deadline: Deadline) -> Self {
        Self {
            focus,
            has_others: true,
            has_excerpts: false,
            has_threads: false,
            incident: None,
            deadline,
        }
    }

    /// Also covers the instructions and registers at each queue's position, as a full report does.
    /// That costs a second trace.
    pub(crate) fn with_excerpts(self) -> Self {
        Self {
            has_excerpts: true,
            ..self
        }
    }

    /// Also covers the threads that wait. No queue depends on them, so a timeout's report has none.
    pub(crate) fn with_threads(self) -> Self {
        Self {
            has_threads: true,
            ..self
        }
    }

    #[cfg_attr(not(panthor_records), expect(dead_code))]
    pub(crate) fn has_threads(self) -> bool {
        self.has_threads
    }

    pub(crate) fn about(self, incident: u32) -> Self {
        Self {
            incident: Some(incident),
            ..self
        }
    }

    pub(crate) fn has_excerpts(self) -> bool {
        self.has_excerpts
    }

    /// Says whether verdicts are drawn from it, which need more than the operations.
    pub(crate) fn is_for_verdicts(self) -> bool {
        self.has_others
    }

    /// Lists the rounds in which to go through the contexts.
    pub(crate) fn rounds(self) -> impl Iterator<Item = Round> {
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
pub(crate) struct Round {
    coverage: Coverage,
    is_for_focus: bool,
    queues_counted: usize,
    items: usize,
    has_taken: bool,
}

impl Round {
    /// Says whether this is the round for something, given a test of whether it is in a scope.
    pub(crate) fn is_for(&self, is_in: impl FnOnce(Scope) -> bool) -> bool {
        self.coverage.focus.is_some_and(is_in) == self.is_for_focus
    }

    /// Says whether to add something to `snapshot` now, given a test of whether it is in a scope.
    pub(crate) fn takes(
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
        // However late it is, a snapshot has the first thing that was asked about.
        if core::mem::replace(&mut self.has_taken, true) || !self.is_for_focus {
            self.coverage.deadline.check()?;
        }
        let most = MAX_ITEMS * if self.is_for_focus { 2 } else { 1 };
        (self.items < most).then_some(true).ok_or(E2BIG)
    }
}
