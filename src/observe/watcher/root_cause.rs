// SPDX-License-Identifier: GPL-2.0

//! The findings of one analysis, in the form in which triage looks them up.

use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::findings::{Analysis, Blockage, Cause, Finding, Verdict};
use crate::analysis::snapshot::QueueId;
use core::cell::Cell;

/// Whether a [`RootCause`] is in the history yet. Many groups may share one, but it is entered once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Entered {
    No,
    AsOpen,
    AsFinal,
}

/// One finding: a root, and the queues that it holds up.
pub(super) struct RootCause<'a> {
    pub(super) finding: Finding<'a>,
    pub(super) entered: Cell<Entered>,
}

/// An unfinished queue, and the index of its root cause.
pub(super) struct Member<'a> {
    pub(super) blockage: &'a Blockage<'a>,
    pub(super) cause: usize,
}

/// Returns the root causes of `analysis`, and all their members by ascending name.
pub(super) fn index<'a>(
    analysis: &'a Analysis<'a>,
) -> Result<(List<RootCause<'a>>, List<Member<'a>>), OutOfMemory> {
    let (mut causes, mut members) = (List::new(), List::new());
    for (cause, finding) in analysis.findings().enumerate() {
        let entered = Cell::new(Entered::No);
        causes.push(RootCause { finding, entered })?;
        members.extend(finding.members().map(|blockage| Member { blockage, cause }))?;
    }
    sort_by_key(&mut members, |member| member.blockage.queue.id);
    Ok((causes, members))
}

/// Says whether the analysis has made `blockage` a root, the peer of one, or part of a cycle.
pub(super) fn is_culprit(blockage: &Blockage<'_>) -> bool {
    blockage.in_cycle || !blockage.is_held_up()
}

impl RootCause<'_> {
    pub(super) fn verdict(&self) -> Verdict {
        self.finding.diagnosis.verdict
    }

    /// Says whether the finding tells what is wrong.
    pub(super) fn is_certain(&self) -> bool {
        !matches!(self.verdict(), Verdict::Unknown | Verdict::Running)
            || self.finding.diagnosis.cause.is_some()
    }

    /// Returns the id of the root's incident, if that is a fault or a reset. Those are reported when
    /// they happen, not when a queue is late.
    pub(super) fn fault_or_reset(&self) -> Option<u32> {
        let incident = self.finding.incident?;
        let is_fault =
            self.finding.diagnosis.cause.map(Cause::verdict) == Some(Verdict::WriterFaulted);
        (is_fault || incident.firmware.is_some()).then_some(incident.id)
    }

    /// Says whether the root is a queue that waits for no sync object and no fence.
    pub(super) fn waits_for_nothing(&self) -> bool {
        (self.finding.blockage).is_some_and(|root| root.awaited.is_none())
    }

    /// Says whether the root is busy with work that cannot be judged, or that seems to be finishing.
    pub(super) fn is_working(&self) -> bool {
        let work = (self.finding.queue()).and_then(|root| root.details.as_ref()?.work);
        !self.is_certain()
            && self.waits_for_nothing()
            && work.is_some_and(|work| work.suspects.is_some())
    }

    /// Says whether the chain from `blockage` to the root passes through a KCPU queue.
    pub(super) fn is_behind_kcpu(&self, blockage: &Blockage<'_>) -> bool {
        let mut chain = self.finding.chain(blockage);
        chain.any(|link| matches!(link.queue.id, QueueId::Kcpu { .. }))
    }
}
