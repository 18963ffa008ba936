// SPDX-License-Identifier: GPL-2.0

//! Turns a located trace into the operations that have not completed.

use super::panvk;
use super::position::{Position, Standing};
use super::reader::Reader;
use super::trace::Event;
use crate::analysis::capture::isa::SyncInstruction;
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::snapshot::{
    Action, Operation, Purpose, SyncAccess, SyncOp, Truncation, Width,
};

/// What the walk found in one queue.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Walked {
    /// The unfinished operations, oldest first.
    pub operations: List<Operation>,
    /// Why they end early, if they do.
    pub truncated: Option<Truncation>,
    /// Where the queue stands is known. If not, some of the operations may have completed.
    pub position_known: bool,
    /// The evidence fits the stream. If it has a wait, that is among the operations.
    pub evidence_used: bool,
    /// Jobs finished during the walk. They have no operations.
    pub moved_on: bool,
    /// For each of the queue's `job_ends` and then each of its `held` jobs, how many of the
    /// operations must complete before that job has finished.
    pub operations_end: List<u32>,
}

struct Listing<'l, 'a, 'm> {
    standing: &'l Standing<'a>,
    /// Set if it is a stream of a Vulkan queue.
    vulkan: Option<panvk::Stream>,
    reader: &'l mut Reader<'m>,
    walked: Walked,
    /// How many of `operations_end` are final.
    jobs_done: usize,
}

#[inline(never)]
pub(super) fn list(
    standing: &Standing<'_>,
    vulkan: Option<panvk::Stream>,
    reader: &mut Reader<'_>,
) -> Result<Walked, OutOfMemory> {
    let position = standing.deduced.position;
    let jobs = standing.queue.job_ends.len() + standing.queue.held.len();
    let mut listing = Listing {
        standing,
        vulkan,
        reader,
        walked: Walked {
            operations: List::new(),
            truncated: standing.trace.truncated,
            position_known: !matches!(position, Position::Unknown | Position::AtOrAfter(_)),
            evidence_used: !matches!(position, Position::Unknown | Position::Idle)
                || standing.is_elsewhere(),
            moved_on: standing.trace.moved_on,
            operations_end: List::filled(0, jobs)?,
        },
        jobs_done: 0,
    };
    if listing
        .fill()
        .and_then(|()| listing.push_lost_signals())
        .is_err()
    {
        listing.walked.truncated = Some(Truncation::OutOfMemory);
    }
    listing.finish_jobs_before(usize::MAX);
    Ok(listing.walked)
}

impl Listing<'_, '_, '_> {
    fn fill(&mut self) -> Result<(), OutOfMemory> {
        let events = &*self.standing.trace.events;
        let index = match self.standing.deduced.position {
            Position::Unknown | Position::Idle => return self.push_pending(0),
            Position::BeyondCut(wait) => {
                let form = |wait: SyncInstruction| (wait.op, wait.propagates_error);
                return self.push_blocked(wait.map(form));
            }
            Position::At(index) | Position::AtOrAfter(index) => index,
        };
        let Some((before, [blocked, ..])) = events.split_at_checked(index) else {
            return Ok(());
        };

        self.finish_jobs_before(index);
        self.push_in_flight(index)?;
        self.push_blocked(Some((blocked.op, blocked.propagates_error)))?;
        // The whole loop may run again.
        let in_region = before
            .iter()
            .enumerate()
            .rev()
            .take_while(|(_, event)| event.conditional);
        let in_loop = in_region
            .filter(|(_, event)| event.repeats)
            .map(|(at, _)| at);
        self.push_pending(match blocked.repeats {
            true => in_loop.last().unwrap_or(index),
            false => index + 1,
        })
    }

    #[inline(always)]
    fn operation(&mut self, event: &Event) -> Operation {
        let purpose = self.vulkan.and_then(|_| panvk::purpose(event));
        let live = |address| self.reader.object(address, event.width);
        let mut operation = event.operation(&self.standing.deduced.bindings, purpose, live);
        let is_certain = self.vulkan.is_some_and(|stream| stream.signals_are_certain);
        if event.conditional && is_certain && panvk::is_signal(event) {
            operation.conditional = false;
            if let Action::Sync(access) = &mut operation.action {
                access.inferred = true;
            }
        }
        operation
    }

    #[inline(never)]
    fn push_in_flight(&mut self, index: usize) -> Result<(), OutOfMemory> {
        let (usual_slots, mut signals) = match self.vulkan {
            Some(stream) => (panvk::Stream::USUAL_SLOTS, stream.signals_in_flight),
            None => (Event::ANY_SLOTS, usize::MAX),
        };
        for event in self.standing.in_flight(index, usual_slots) {
            if panvk::is_signal(event) {
                let Some(left) = signals.checked_sub(1) else {
                    continue;
                };
                signals = left;
            }
            let mut operation = self.operation(event);
            operation.started = true;
            self.walked.operations.push(operation)?;
        }
        self.walked.operations.reverse();
        Ok(())
    }

    /// Lists the blocked wait, with the operands that the hardware gave. `form` is its condition,
    /// and whether it takes over an error.
    fn push_blocked(&mut self, form: Option<(SyncOp, bool)>) -> Result<(), OutOfMemory> {
        let Some(wait) = self.standing.queue.evidence.wait() else {
            return Ok(());
        };
        let (op, propagates_error) = form.unwrap_or((wait.op, false));
        self.walked.operations.push(Operation {
            started: true,
            conditional: false,
            action: Action::Sync(SyncAccess {
                op,
                width: wait.width,
                address: Some(wait.address),
                argument: Some(wait.value & wait.width.max_value()),
                live: self.reader.object(wait.address, wait.width),
                inferred: false,
                propagates_error,
                purpose: (self.vulkan).and_then(|_| panvk::purpose_of_blocked(self.standing, wait)),
            }),
        })
    }

    /// Lists the events from index `first` on.
    #[inline(never)]
    fn push_pending(&mut self, first: usize) -> Result<(), OutOfMemory> {
        let events = self.standing.trace.events.get(first..).unwrap_or_default();
        // Short of memory for all, as many are listed as fit.
        let _ = self.walked.operations.reserve(events.len() + 1);
        let mut previous_pc = None;
        for (index, event) in (first..).zip(events) {
            let operation = self.operation(event);
            // A loop's later rounds often look just like its first.
            let is_same = previous_pc.replace(event.pc) == Some(event.pc)
                && event.repeats
                && self.walked.operations.last() == Some(&operation);
            if !is_same {
                self.finish_jobs_before(index);
                self.walked.operations.push(operation)?;
            }
        }
        Ok(())
    }

    /// Lists one addition for the signals that a Vulkan stream makes beyond a cut. Without it, the
    /// streams that wait for those would seem to have no writer.
    fn push_lost_signals(&mut self) -> Result<(), OutOfMemory> {
        let stream = self.vulkan.filter(|_| self.walked.truncated.is_some());
        let bindings = &self.standing.deduced.bindings;
        let Some(address) = stream.and_then(|stream| bindings.resolve(stream.barrier())) else {
            return Ok(());
        };
        self.finish_jobs_before(self.standing.trace.events.len());
        self.walked.operations.push(Operation {
            started: false,
            conditional: true,
            action: Action::Sync(SyncAccess {
                op: SyncOp::Add,
                width: Width::Bits64,
                address: Some(address.value),
                argument: None,
                live: self.reader.object(address.value, Width::Bits64),
                inferred: true,
                propagates_error: false,
                purpose: Some(Purpose::Barrier),
            }),
        })
    }

    /// Ends the jobs that have no event from index `event` on.
    #[inline(always)]
    fn finish_jobs_before(&mut self, event: usize) {
        let ends = &self.standing.trace.job_ends;
        while ends
            .get(self.jobs_done)
            .map_or(usize::MAX, |&end| end as usize)
            <= event
        {
            let Some(end) = self.walked.operations_end.get_mut(self.jobs_done) else {
                return;
            };
            *end = self.walked.operations.len() as u32;
            self.jobs_done += 1;
        }
    }
}
