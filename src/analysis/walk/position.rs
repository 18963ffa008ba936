// SPDX-License-Identifier: GPL-2.0

//! Finds the blocked wait among a trace's events.

use super::reader::Reader;
use super::ring;
use super::term::{Base, Bindings, Term, Value};
use super::trace::{Event, Trace};
use crate::analysis::capture::input::{Evidence, QueueInput, Start};
use crate::analysis::capture::isa::{Architecture, Instruction, SyncInstruction, INSTRUCTION_SIZE};
use crate::analysis::snapshot::{SyncOp, Width};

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
#[derive(Clone, Copy)]
pub(super) struct Standing<'a> {
    pub(super) queue: &'a QueueInput<'a>,
    pub(super) trace: &'a Trace,
    pub(super) deduced: Deduction,
    /// The job on the ring that holds the blocked wait.
    ring_job: usize,
    /// Memory has changed under a load that feeds the blocked wait.
    loads_changed: bool,
}

impl<'a> Standing<'a> {
    pub(super) fn new(queue: &'a QueueInput<'a>, trace: &'a Trace) -> Self {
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
    pub(super) fn locate(&mut self, architecture: Architecture, reader: &mut Reader<'_>) {
        if self.trace.moved_on {
            return;
        }
        if self.trace.start == Some(self.queue.ring.insert) {
            self.deduced.position = Position::Idle;
            return;
        }
        let Some(&wait) = self.queue.evidence.wait() else {
            return;
        };
        if matches!(self.queue.evidence, Evidence::Status { .. }) {
            let live = reader.object(wait.address, wait.width);
            if live.is_some_and(|live| wait.op.is_met(live.value, wait.value)) {
                return;
            }
        }

        let job = self.first_job_that_fits().or_else(|| {
            self.loads_changed = true;
            self.first_job_that_fits()
        });
        let Some(job) = job else {
            if !self.trace.has_whole_job(0) {
                self.deduced.position = self.beyond_cut(architecture, reader);
            }
            return;
        };
        self.ring_job = job;
        self.deduced.position = self.position_given(&self.deduced.bindings);

        if let Some(event) = self.event_at(self.deduced.position) {
            let argument = event.argument().filter(|_| wait.width == Width::Bits64);
            let mut bindings = self.deduced.bindings;
            for (term, value) in [(event.address(), wait.address), (argument, wait.value)] {
                let term = term.filter(|term| term.base.is_initial());
                if term.is_some_and(|term| bindings.learn(term, value, false).is_err()) {
                    self.deduced.position = Position::Unknown;
                    return;
                }
            }
            self.deduced.bindings = bindings;
        }
    }

    /// Returns the event at which the queue certainly stands.
    pub(super) fn event_at(&self, position: Position) -> Option<&'a Event> {
        match position {
            Position::At(index) => self.trace.events.get(index),
            _ => None,
        }
    }

    /// Returns whether the job that holds the blocked wait was traced to its end.
    pub(super) fn sees_whole_job(&self) -> bool {
        self.trace.has_whole_job(self.ring_job)
    }

    /// Returns the events of the job that holds the blocked wait, with their indices.
    pub(super) fn events_of_job(&self) -> impl Iterator<Item = (usize, &'a Event)> {
        let job = self.trace.ring_job(self.ring_job);
        job.clone()
            .zip(self.trace.events.get(job).unwrap_or_default())
    }

    /// Returns those that may be the blocked wait.
    pub(super) fn candidates<'s>(
        &'s self,
        bindings: &'s Bindings,
    ) -> impl Iterator<Item = (usize, &'a Event)> + 's {
        self.events_of_job()
            .filter(|(_, event)| self.fits(event, bindings))
    }

    pub(super) fn position_given(&self, bindings: &Bindings) -> Position {
        let mut candidates = self.candidates(bindings);
        let Some((index, event)) = candidates.next() else {
            return Position::Unknown;
        };
        // Unknown operands fit anything, so the true wait may be one that was not traced.
        let is_known = |operand: Value| {
            operand
                .is_some_and(|term| term.base != Base::LOADED && bindings.resolve(term).is_some())
        };
        let credible =
            self.sees_whole_job() || (is_known(event.address()) && is_known(event.argument()));
        if credible && !event.repeats && candidates.next().is_none() {
            Position::At(index)
        } else {
            Position::AtOrAfter(index)
        }
    }

    /// Returns the deferred events before `index` that may be unfinished there, newest first.
    ///
    /// One is over once the slot that it holds has been emptied, or all those that it waits for.
    /// `usual_slots` stands for the latter, for an object of the driver's context, where the
    /// instructions do not give them.
    pub(super) fn in_flight(
        &self,
        index: usize,
        usual_slots: u16,
    ) -> impl Iterator<Item = &'a Event> {
        let issued = self.trace.events.get(..=index).unwrap_or_default();
        let busy = self.queue.evidence.busy_slots();
        let is_drivers = |address: Term| address.base.field_index().is_some();
        let with_emptied = issued
            .iter()
            .rev()
            .scan(0, move |emptied: &mut u16, event| {
                let since = core::mem::replace(emptied, *emptied | event.drained);
                (busy & !since != 0).then_some((event, since))
            });
        with_emptied.filter_map(move |(event, emptied)| {
            let awaits = match event.awaits {
                Event::ANY_SLOTS if event.address().is_some_and(is_drivers) => usual_slots,
                known => known,
            };
            (event.holds & busy & !emptied != 0 && awaits & !emptied != 0).then_some(event)
        })
    }

    /// Returns whether status words that show no sync wait were written during the oldest job.
    pub(super) fn is_elsewhere(&self) -> bool {
        let (Evidence::Elsewhere { command_pointer }, Some(start)) =
            (self.queue.evidence, self.trace.start)
        else {
            return false;
        };
        let end = self.queue.job_ends.first().copied();
        let mut buffers = self.trace.first_buffers.iter();
        !self.trace.moved_on
            && (ring::is_within_job(&self.queue.ring, command_pointer, start, end)
                || buffers.any(|buffer| (buffer.start..=buffer.end).contains(&command_pointer)))
    }

    fn first_job_that_fits(&self) -> Option<usize> {
        // EXTRACT may lag by whole jobs.
        let jobs = match self.queue.start {
            Start::Job(_) => 1,
            Start::Extract(_) => self.trace.ring_job_ends.len() + 1,
        };
        (0..jobs).find(|&job| {
            let events = self.trace.events.get(self.trace.ring_job(job));
            let mut events = events.unwrap_or_default().iter();
            events.any(|event| self.fits(event, &self.deduced.bindings))
        })
    }

    /// Returns whether `event` may be the blocked wait.
    #[inline(always)]
    pub(super) fn fits(&self, event: &Event, bindings: &Bindings) -> bool {
        self.has_blocked_form(event.op, event.width) && self.has_blocked_operands(event, bindings)
    }

    fn has_blocked_operands(&self, event: &Event, bindings: &Bindings) -> bool {
        let Some(wait) = self.queue.evidence.wait() else {
            return false;
        };
        let may_be = |operand: Value, value: u64, width: Width| {
            let trusted = operand.filter(|term| !(self.loads_changed && term.base == Base::LOADED));
            let known = trusted.and_then(|term| bindings.resolve(term));
            known.is_none_or(|known| (known.value ^ value) & width.max_value() == 0)
        };
        self.pointed_at()
            .is_none_or(|both| both.contains(&event.pc))
            && may_be(event.argument(), wait.value, wait.width)
            && may_be(event.address(), wait.address, Width::Bits64)
    }

    #[inline(always)]
    fn has_blocked_form(&self, op: SyncOp, width: Width) -> bool {
        let is_greater = |op| op == SyncOp::WaitGt;
        op.is_wait()
            && match self.queue.evidence {
                Evidence::None | Evidence::Elsewhere { .. } => false,
                Evidence::Status { wait, .. } => (op, width) == (wait.op, wait.width),
                Evidence::Recorded { wait, .. } => {
                    (is_greater(op), width) == (is_greater(wait.op), wait.width)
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

    fn beyond_cut(&self, architecture: Architecture, reader: &mut Reader<'_>) -> Position {
        let Some(addresses) = self.pointed_at() else {
            return Position::BeyondCut(None);
        };
        let traced = |address| self.trace.events.iter().any(|event| event.pc == address);
        let mut untraced = addresses.into_iter().filter(|&address| !traced(address));
        let wait = untraced.find_map(|address| {
            let word = reader.memory.read_u64(address).ok()?;
            match Instruction::decode(word, architecture) {
                Instruction::Sync(wait) if self.has_blocked_form(wait.op, wait.width) => Some(wait),
                _ => None,
            }
        });
        wait.map_or(Position::Unknown, |wait| Position::BeyondCut(Some(wait)))
    }
}
