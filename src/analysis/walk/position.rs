// SPDX-License-Identifier: GPL-2.0

//! Finds the blocked wait among a trace's events.

use super::super::isa::{Instruction, SyncInstruction, INSTRUCTION_SIZE};
use super::super::snapshot::{SyncOp, Width};
use super::term::{Base, Bindings, Term, Value};
use super::trace::{Event, Trace};
use super::tracer::Shared;
use super::{ring, Evidence, QueueInput, Start};

/// Where in its trace a queue stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Position {
    /// Anywhere.
    Unknown,
    /// Before the first event: the ring is empty.
    Idle,
    /// At this event.
    At(usize),
    /// At this event, or at a later one that looks the same.
    AtOrAfter(usize),
    /// At a wait, this one if it could be read, that lies beyond where the trace was cut.
    BeyondCut(Option<SyncInstruction>),
}

/// What has been deduced about a queue.
#[derive(Clone, Copy)]
pub(super) struct Deduction {
    pub(super) position: Position,
    pub(super) bindings: Bindings,
}

/// A traced queue.
pub(super) struct Standing<'a> {
    pub(super) queue: &'a QueueInput<'a>,
    pub(super) trace: Trace,
    pub(super) deduced: Deduction,
    /// The job on the ring that holds the blocked wait.
    ring_job: u32,
    /// Memory has changed under a load that feeds the blocked wait.
    loads_changed: bool,
}

impl<'a> Standing<'a> {
    pub(super) fn new(queue: &'a QueueInput<'a>, trace: Trace) -> Self {
        Self {
            queue,
            trace,
            deduced: Deduction {
                position: Position::Unknown,
                bindings: Bindings::default(),
            },
            ring_job: 0,
            loads_changed: false,
        }
    }

    /// Finds the position, and what that says of the registers that earlier jobs left.
    #[inline(never)]
    pub(super) fn locate(&mut self, shared: &mut Shared<'_>) {
        if self.trace.ring_is_empty {
            self.deduced.position = Position::Idle;
            return;
        }
        let Some(&wait) = self.queue.evidence.wait() else {
            return;
        };
        if matches!(self.queue.evidence, Evidence::Status { .. }) {
            let live = shared.reader.object(wait.address, wait.width);
            if live.is_some_and(|live| wait.is_met_by(live.value)) {
                return;
            }
        }

        self.loads_changed = self.first_job_that_fits().is_none();
        let Some(job) = self.first_job_that_fits() else {
            if self.trace.whole_ring_jobs == 0 {
                self.deduced.position = self.beyond_cut(shared);
            }
            return;
        };
        self.ring_job = job;
        self.deduced.position = self.position_given(&self.deduced.bindings);

        if let Some(event) = self.event_at(self.deduced.position) {
            let argument = event.argument.filter(|_| wait.width == Width::Bits64);
            let mut bindings = self.deduced.bindings;
            for (term, value) in [(event.address, wait.address), (argument, wait.value)] {
                let left_by_earlier_job = |term: &Term| matches!(term.base, Base::Initial(_));
                let term = term.filter(left_by_earlier_job);
                if term.is_some_and(|term| bindings.learn(term, value, false).is_err()) {
                    self.deduced.position = Position::Unknown;
                    return;
                }
            }
            self.deduced.bindings = bindings;
        }
    }

    /// Returns the event at which the queue certainly stands.
    pub(super) fn event_at(&self, position: Position) -> Option<&Event> {
        match position {
            Position::At(index) => self.trace.events.get(index),
            _ => None,
        }
    }

    /// Returns whether the job that holds the blocked wait was traced to its end.
    pub(super) fn sees_whole_job(&self) -> bool {
        self.ring_job < self.trace.whole_ring_jobs
    }

    /// Returns the events that may be the blocked wait, with their indices.
    pub(super) fn candidates<'s>(
        &'s self,
        bindings: &'s Bindings,
    ) -> impl Iterator<Item = (usize, &'s Event)> {
        let events = self.trace.events.iter().enumerate();
        events.filter(move |(_, e)| e.ring_job == Some(self.ring_job) && self.fits(e, bindings))
    }

    pub(super) fn position_given(&self, bindings: &Bindings) -> Position {
        let mut candidates = self.candidates(bindings);
        let Some((index, event)) = candidates.next() else {
            return Position::Unknown;
        };
        // Unknown operands fit anything, so the true wait may be one that was not traced.
        let credible = self.sees_whole_job() || has_certain_operands(event);
        if credible && !event.repeats && candidates.next().is_none() {
            Position::At(index)
        } else {
            Position::AtOrAfter(index)
        }
    }

    /// Returns the deferred events before `index` that may be unfinished there, newest first.
    pub(super) fn in_flight(&self, index: usize) -> impl Iterator<Item = &Event> {
        let issued = self.trace.events.get(..=index).unwrap_or_default();
        let mut busy = self.queue.evidence.busy_slots();
        issued.iter().rev().filter(move |event| {
            let unfinished = event.instruction.slots & busy != 0;
            busy &= !event.drained;
            unfinished
        })
    }

    fn first_job_that_fits(&self) -> Option<u32> {
        let mut events = self.trace.events.iter();
        let job = (events.find(|event| self.fits(event, &self.deduced.bindings))?).ring_job?;
        // EXTRACT may lag by whole jobs.
        (job == 0 || matches!(self.queue.start, Start::Extract(_))).then_some(job)
    }

    fn fits(&self, event: &Event, bindings: &Bindings) -> bool {
        let Some(wait) = self.queue.evidence.wait() else {
            return false;
        };
        let may_be = |operand: Value, value: u64, width: Width| {
            let trusted = operand.filter(|term| !(self.loads_changed && term.base == Base::Loaded));
            let known = trusted.and_then(|term| bindings.resolve(term));
            known.is_none_or(|known| (known.value ^ value) & width.max_value() == 0)
        };
        self.has_blocked_form(&event.instruction)
            && self.is_pointed_at(event.pc)
            && may_be(event.address, wait.address, Width::Bits64)
            && may_be(event.argument, wait.value, wait.width)
    }

    fn has_blocked_form(&self, instruction: &SyncInstruction) -> bool {
        let SyncInstruction { op, width, .. } = *instruction;
        match self.queue.evidence {
            Evidence::None => false,
            Evidence::Status { wait, .. } => op.is_wait() && (op, width) == (wait.op, wait.width),
            Evidence::Recorded { wait, .. } => {
                let is_greater = |op| op == SyncOp::WaitGt;
                op.is_wait() && (is_greater(op), width) == (is_greater(wait.op), wait.width)
            }
        }
    }

    /// Returns the addresses that the command pointer may stand for, if there is one.
    fn pointed_at(&self) -> Option<[u64; 2]> {
        let Evidence::Status {
            command_pointer, ..
        } = self.queue.evidence
        else {
            return None;
        };
        let ring = &self.queue.ring;
        let previous = match command_pointer.wrapping_sub(ring.address) {
            0 => ring::address_of(ring, INSTRUCTION_SIZE.wrapping_neg()),
            _ => command_pointer.wrapping_sub(INSTRUCTION_SIZE),
        };
        Some([command_pointer, previous])
    }

    fn is_pointed_at(&self, pc: u64) -> bool {
        self.pointed_at().is_none_or(|both| both.contains(&pc))
    }

    fn beyond_cut(&self, shared: &mut Shared<'_>) -> Position {
        let Some(addresses) = self.pointed_at() else {
            return Position::BeyondCut(None);
        };
        let traced = |address| self.trace.events.iter().any(|event| event.pc == address);
        let mut untraced = addresses.into_iter().filter(|&address| !traced(address));
        let wait = untraced.find_map(|address| {
            let word = shared.reader.memory.read_u64(address).ok()?;
            match Instruction::decode(word, shared.architecture) {
                Instruction::Sync(wait) if self.has_blocked_form(&wait) => Some(wait),
                _ => None,
            }
        });
        wait.map_or(Position::Unknown, |wait| Position::BeyondCut(Some(wait)))
    }
}

fn has_certain_operands(event: &Event) -> bool {
    let is_certain = |operand: Value| operand.and_then(Term::certain).is_some();
    is_certain(event.address) && is_certain(event.argument)
}
