// SPDX-License-Identifier: GPL-2.0

//! Turns a located trace into the operations that have not completed.

use super::super::isa::SyncInstruction;
use super::super::list::{List, OutOfMemory};
use super::super::snapshot::{Action, Operation, SyncAccess, Truncation};
use super::position::{Position, Standing};
use super::reader::Reader;
use super::trace::Event;
use core::iter::repeat_n;

/// What the walk found in one queue.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Walked {
    /// The unfinished operations, oldest first.
    pub operations: List<Operation>,
    /// Why they end early, if they do.
    pub truncated: Option<Truncation>,
    /// Where the queue stands is known. If not, some of the operations may have completed.
    pub position_known: bool,
    /// The evidence fits the stream, and its wait is among the operations.
    pub evidence_used: bool,
    /// For each of the queue's `job_ends` and then each of its `held` jobs, how many of the
    /// operations must complete before that job has finished.
    pub operations_end: List<u32>,
}

struct Listing<'l, 'a, 'm> {
    standing: &'l Standing<'a>,
    reader: &'l mut Reader<'m>,
    walked: Walked,
    /// How many of `operations_end` are final.
    jobs_done: usize,
}

#[inline(never)]
pub(super) fn list(
    standing: &Standing<'_>,
    reader: &mut Reader<'_>,
) -> Result<Walked, OutOfMemory> {
    let position = standing.deduced.position;
    let jobs = standing.queue.job_ends.len() + standing.queue.held.len();
    let mut listing = Listing {
        standing,
        reader,
        walked: Walked {
            operations: List::new(),
            truncated: standing.trace.truncated,
            position_known: !matches!(position, Position::Unknown | Position::AtOrAfter(_)),
            evidence_used: !matches!(position, Position::Unknown | Position::Idle),
            operations_end: List::collect(repeat_n(0, jobs))?,
        },
        jobs_done: 0,
    };
    if listing.fill().is_err() {
        listing.walked.truncated = Some(Truncation::OutOfMemory);
    }
    listing.finish_jobs_before(jobs);
    Ok(listing.walked)
}

impl Listing<'_, '_, '_> {
    fn fill(&mut self) -> Result<(), OutOfMemory> {
        let standing = self.standing;
        let events = &*standing.trace.events;
        let index = match standing.deduced.position {
            Position::Unknown | Position::Idle => return self.push_pending(events),
            Position::BeyondCut(instruction) => return self.push_blocked(instruction),
            Position::At(index) | Position::AtOrAfter(index) => index,
        };
        let Some((before, [blocked, after @ ..])) = events.split_at_checked(index) else {
            return Ok(());
        };

        self.finish_jobs_before(blocked.job as usize);
        for event in standing.in_flight(index).filter(|event| !event.is_copy) {
            let operation = self.operation(event, true);
            self.walked.operations.push(operation)?;
        }
        self.walked.operations.reverse();
        self.push_blocked(Some(blocked.instruction))?;
        if !blocked.repeats {
            return self.push_pending(after);
        }
        // The whole loop may run again.
        let loop_start = before.iter().rposition(|event| !event.repeats);
        self.push_pending(
            events
                .get(loop_start.map_or(0, |at| at + 1)..)
                .unwrap_or_default(),
        )
    }

    #[inline(never)]
    fn operation(&mut self, event: &Event, started: bool) -> Operation {
        let live = |address| self.reader.object(address, event.instruction.width);
        event.operation(&self.standing.deduced.bindings, started, live)
    }

    /// Lists the blocked wait, with the operands that the hardware gave.
    fn push_blocked(&mut self, instruction: Option<SyncInstruction>) -> Result<(), OutOfMemory> {
        let Some(wait) = self.standing.queue.evidence.wait() else {
            return Ok(());
        };
        self.walked.operations.push(Operation {
            started: true,
            conditional: false,
            action: Action::Sync(SyncAccess {
                op: instruction.map_or(wait.op, |instruction| instruction.op),
                width: wait.width,
                address: Some(wait.address),
                argument: Some(wait.value & wait.width.max_value()),
                live: self.reader.object(wait.address, wait.width),
                inferred: false,
                propagates_error: instruction.is_some_and(|wait| wait.propagates_error),
            }),
        })
    }

    fn push_pending(&mut self, events: &[Event]) -> Result<(), OutOfMemory> {
        let mut previous = None;
        for event in events.iter().filter(|event| !event.is_copy) {
            let operation = self.operation(event, false);
            // A loop's later rounds often look just like its first.
            let same = previous.replace((event.pc, operation)) == Some((event.pc, operation));
            if !(event.repeats && same) {
                self.finish_jobs_before(event.job as usize);
                self.walked.operations.push(operation)?;
            }
        }
        Ok(())
    }

    fn finish_jobs_before(&mut self, job: usize) {
        let listed = self.walked.operations.len() as u32;
        let ends = self.walked.operations_end.iter_mut();
        (ends.take(job).skip(self.jobs_done)).for_each(|end| *end = listed);
        self.jobs_done = self.jobs_done.max(job);
    }
}
