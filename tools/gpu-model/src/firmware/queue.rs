// SPDX-License-Identifier: GPL-2.0

//! A stream, with what the firmware keeps about it.

use super::exception::{self, Severity, FATAL, RECOVERABLE};
use super::history::History;
use super::interface::Blocks;
use super::seat::Seat;
use super::status::Status;
use crate::hardware::Hardware;
use crate::mmu::{FailedAccess, FrontEnd, View};
use crate::work::{Backlog, Conditions, Workshop};
use gpu_mailbox::{
    Behaviour, Defect, Engine, Extract, Incident, QueueState, StreamFault, Unit, Work,
};
use gpu_stream::{Access, Action, Effect, Exception, Fault, Operation, Pace, Stop, Stream};
use gpu_stream::{Unmapped, Width};
use std::time::{Duration, Instant};

// The stream's input block.
const RING_BASE: u64 = 0x10;
const RING_SIZE: u64 = 0x18;
const USER_INPUT: u64 = 0x30;
const USER_OUTPUT: u64 = 0x38;

/// How far a queue runs before the others, and the driver, get their turn.
const STEPS_PER_TURN: usize = 4096;

/// What came of a queue's turn.
#[derive(Default)]
pub(super) struct Turn {
    /// The instructions that it executed, and one more if its work moved.
    pub(super) steps: u64,
    pub(super) synced_with_host: bool,
    pub(super) block_fetches: u64,
    /// A fault to report, and the address of its instruction.
    pub(super) exception: Option<(Severity, Exception, u64)>,
    /// Accesses of the stream itself, or of its work.
    pub(super) page_faults: Vec<(Option<Work>, FailedAccess)>,
    pub(super) endless: Vec<Work>,
}

pub(super) struct Queue {
    index: usize,
    stream: Stream,
    stop: Stop,
    pub(super) backlog: Backlog,
    /// Whether a page fault has ended it where it stood.
    is_halted: bool,
    write_has_failed: bool,
    paused_until: Option<Instant>,
    /// The MCU addresses of INSERT and EXTRACT.
    insert_address: u64,
    extract_address: u64,
    shown_extract: u64,
    status_is_fresh: bool,
    pub(super) history: History,
}

impl Queue {
    /// Returns `None` if the driver has not started this stream.
    pub(super) fn start(
        index: usize,
        blocks: Blocks<'_>,
        behaviour: &Behaviour,
    ) -> Result<Option<Self>, Unmapped> {
        let size = u64::from(blocks.get::<u32>(RING_SIZE)?);
        if !is_started(blocks)? || !size.is_power_of_two() {
            return Ok(None);
        }
        let insert_address: u64 = blocks.get(USER_INPUT)?;
        let extract = blocks.memory.load(insert_address + 8)?;
        let mut queue = Self {
            index,
            stream: Stream::new(
                behaviour.architecture,
                blocks.get(RING_BASE)?,
                size,
                extract,
            ),
            stop: Stop::Empty,
            backlog: Backlog::default(),
            is_halted: false,
            write_has_failed: false,
            paused_until: None,
            insert_address,
            extract_address: blocks.get(USER_OUTPUT)?,
            shown_extract: extract,
            status_is_fresh: false,
            history: History::default(),
        };
        if behaviour.defect == Some(Defect::DirtyRegisters) {
            queue.spoil_registers();
        }
        Ok(Some(queue))
    }

    pub(super) fn resume(&mut self, behaviour: &Behaviour) {
        self.status_is_fresh = false;
        self.backlog.stop_clock();
        if behaviour.defect == Some(Defect::ForgetfulSuspend) {
            self.spoil_registers();
        }
    }

    fn spoil_registers(&mut self) {
        self.stream.registers_mut()[..64].fill(0x10);
    }

    pub(super) fn read_insert(&mut self, mcu: View<'_>) -> Result<(), Unmapped> {
        self.stream.set_insert(mcu.load(self.insert_address)?);
        if self.stop == Stop::Empty && self.stream.insert() > self.stream.extract() {
            self.stop = Stop::OutOfSteps;
        }
        Ok(())
    }

    pub(super) fn pc(&self) -> u64 {
        self.stream.pc()
    }

    pub(super) fn is_idle(&self) -> bool {
        let is_waiting = matches!(self.stop, Stop::Empty | Stop::Sync(_));
        is_waiting && self.stream.busy_slots() == 0 && !self.is_halted
    }

    pub(super) fn halt(&mut self) {
        self.is_halted = true;
    }

    pub(super) fn release(&mut self) {
        self.end_pause();
        self.backlog.release();
    }

    fn end_pause(&mut self) {
        if let Stop::Paused(_) = self.stop {
            self.stream.skip();
            (self.stop, self.paused_until) = (Stop::OutOfSteps, None);
        }
    }

    /// Runs the stream's handler for a full heap, if the stream has one and is blocked.
    pub(super) fn enter_heap_handler(&mut self) -> bool {
        let is_blocked = matches!(self.stop, Stop::Sync(_) | Stop::Scoreboard(_));
        let has_entered = is_blocked && self.stream.enter_heap_handler();
        if has_entered {
            self.stop = Stop::OutOfSteps;
        }
        has_entered
    }

    pub(super) fn is_in_handler(&self) -> bool {
        self.stream.is_in_handler()
    }

    pub(super) fn working_engines(&self) -> impl Iterator<Item = Engine> + '_ {
        let has_held_work = self.stream.has_work() && self.backlog.busy_slots() == 0;
        self.backlog.working_engines(has_held_work)
    }

    /// The stream, and its way to `view`.
    fn with_memory<'a>(&'a mut self, view: View<'a>) -> (&'a mut Stream, FrontEnd<'a>) {
        let memory = FrontEnd {
            view,
            write_has_failed: &mut self.write_has_failed,
        };
        (&mut self.stream, memory)
    }

    /// A parked stream fetches nothing, so it does not fault when its buffers are unmapped.
    fn is_parked(&mut self, view: View<'_>) -> bool {
        match self.stop {
            Stop::Fatal(_) => true,
            // A deferred operation has failed, which the next step reports.
            _ if self.stream.is_dead() => false,
            Stop::Sync(wait) => wait.is_met(&self.with_memory(view).1) != Ok(true),
            Stop::Empty | Stop::Paused(_) => true,
            Stop::Scoreboard(_) | Stop::OutOfSteps => false,
        }
    }

    /// Runs the stream, and then its work.
    pub(super) fn take_turn(
        &mut self,
        blocks: Blocks<'_>,
        conditions: Conditions<'_>,
        workshop: &mut Workshop,
    ) -> Result<Turn, Unmapped> {
        let (mut turn, behaviour) = (Turn::default(), conditions.behaviour);
        // The driver finds the job at fault by EXTRACT, so that must wait for it.
        if self.is_halted || RECOVERABLE.is_outstanding(blocks)? {
            return Ok(turn);
        }
        if self.paused_until.is_some_and(|end| end <= Instant::now()) {
            self.end_pause();
        }
        let (steps, busy_slots) = (self.stream.steps(), self.stream.busy_slots());
        self.stream.hold_work(behaviour.hold_work);
        if !self.is_parked(conditions.memory) {
            self.run(conditions, workshop, &mut turn);
        }
        self.settle(conditions);
        self.pass_on_effects(conditions, workshop);

        let steps = self.stream.steps() - steps;
        let heaps = &mut workshop.heaps;
        let news = (self.backlog).advance(conditions, steps == 0, heaps, Instant::now());
        self.stream.pin_slots(self.backlog.busy_slots());
        turn.endless = news.endless;
        let faults = news.faults.into_iter();
        (turn.page_faults).extend(faults.map(|(work, failure)| (Some(work), failure)));
        turn.steps = steps + u64::from(news.has_moved || self.stream.busy_slots() != busy_slots);
        self.status_is_fresh &= turn.steps == 0;

        for operation in self.stream.take_log() {
            if let Some(defect) = behaviour.defect {
                spoil_update(defect, &operation, conditions.memory)?;
            }
            turn.synced_with_host |= operation.system_scope;
            self.history.add(operation);
        }
        if behaviour.extract != Extract::Lagging {
            self.show_extract(blocks.memory, behaviour)?;
        }
        Ok(turn)
    }

    fn settle(&mut self, conditions: Conditions<'_>) {
        if !conditions.behaviour.keep_deferred {
            let (stream, mut memory) = self.with_memory(conditions.memory);
            stream.settle(&mut memory);
        }
    }

    fn pass_on_effects(&mut self, conditions: Conditions<'_>, workshop: &mut Workshop) {
        for effect in self.stream.take_effects() {
            match effect {
                Effect::Heap(heap, step) => workshop.note(heap, step),
                Effect::Launch(launch) => {
                    let item = workshop.take_in(launch, &self.stream, conditions);
                    if self.backlog.offer(item, conditions) {
                        // Earlier work on the slot is over, and must not wait for this.
                        self.settle(conditions);
                        self.stream.pin_slots(self.backlog.busy_slots());
                    }
                }
            }
        }
    }

    fn run(&mut self, conditions: Conditions<'_>, workshop: &mut Workshop, turn: &mut Turn) {
        let view = conditions.memory;
        let limit = conditions.behaviour.step_limit.unwrap_or(u64::MAX);
        for _ in (self.stream.steps()..limit).take(STEPS_PER_TURN) {
            let pc = self.stream.pc();
            turn.block_fetches += u64::from(view.is_in_block(pc));
            let (stream, mut memory) = self.with_memory(view);
            self.stop = stream.run(&mut memory, Pace::Lazy, 1);
            self.pass_on_effects(conditions, workshop);
            if let Some(exception) = self.stream.take_fault() {
                turn.exception = Some((RECOVERABLE, exception, pc));
                return;
            }
            if self.stop != Stop::OutOfSteps {
                break;
            }
        }
        match self.stop {
            Stop::Paused(Some(milliseconds)) => {
                let pause = Duration::from_millis(milliseconds.into());
                self.paused_until = Some(Instant::now() + pause);
            }
            Stop::Fatal(fault) => match self.failed_access(fault, view) {
                Some(failure) => turn.page_faults.push((None, failure)),
                None => turn.exception = Some((FATAL, exception::of(fault, self.pc()), self.pc())),
            },
            _ => {}
        }
    }

    /// Streams are fetched as data: Panthor maps its rings without the right to execute.
    fn failed_access(&self, fault: Fault, view: View<'_>) -> Option<FailedAccess> {
        let Fault::Unmapped(address) = fault else {
            return None;
        };
        let access = match self.write_has_failed {
            true => Access::Write,
            false => Access::Read,
        };
        view.attempt(address, access, Unit::FrontEnd).err()
    }

    /// Tells the driver of a fault.
    pub(super) fn raise(
        &mut self,
        severity: Severity,
        exception: Exception,
        pc: u64,
        seat: Seat,
        hardware: &mut Hardware,
    ) -> Result<(), Unmapped> {
        let blocks = seat.stream(&hardware.ram, self.index);
        self.show_extract(blocks.memory, &hardware.behaviour)?;
        severity.raise(blocks, exception)?;
        hardware.record(Incident::StreamFault(StreamFault {
            place: seat.place(self.index),
            is_fatal: severity == FATAL,
            exception,
            pc,
        }));
        seat.interrupt(self.index, hardware)
    }

    fn show_extract(&mut self, mcu: View<'_>, behaviour: &Behaviour) -> Result<(), Unmapped> {
        let past_call = behaviour.extract == Extract::PastCall && self.stream.depth() > 0;
        self.shown_extract = match behaviour.defect {
            Some(Defect::ExtractAhead) => self.stream.insert(),
            _ => self.stream.extract() + 8 * u64::from(past_call),
        };
        mcu.store(self.extract_address, self.shown_extract)
    }

    /// Refreshes the status words, for a status request or a suspend.
    pub(super) fn report(
        &mut self,
        blocks: Blocks<'_>,
        behaviour: &Behaviour,
        is_leaving: bool,
    ) -> Result<(), Unmapped> {
        if is_leaving || self.stop == Stop::Empty {
            self.show_extract(blocks.memory, behaviour)?;
        }
        self.status_is_fresh = true;
        Status::of(&self.stream, self.stop, behaviour).write(blocks)
    }

    pub(super) fn state(&self) -> QueueState {
        let (job, runs_started) = self.stream.job();
        let mut runs_finished = runs_started;
        for run in self.backlog.runs() {
            *runs_finished.of(run.kind) -= u32::from(run.job == job && run.number != 0);
        }
        QueueState {
            stop: self.stop,
            insert: self.stream.insert(),
            extract: self.stream.extract(),
            shown_extract: self.shown_extract,
            status_is_fresh: self.status_is_fresh,
            steps: self.stream.steps(),
            skipped: self.stream.skipped(),
            issued: self.stream.issued(),
            deferred: self.stream.deferred().collect(),
            finished: self.history.tally,
            job,
            job_address: self.stream.job_address(),
            runs_started,
            runs_finished,
            work: self.backlog.oldest(),
        }
    }
}

pub(super) fn is_started(stream: Blocks<'_>) -> Result<bool, Unmapped> {
    Ok(stream.request()? & 7 == 1)
}

/// Changes what `operation` has just written, if `defect` concerns it.
fn spoil_update(defect: Defect, operation: &Operation, memory: View<'_>) -> Result<(), Unmapped> {
    let Operation { object, value, .. } = *operation;
    match (defect, operation.action, operation.width) {
        (Defect::DoubleAdd, Action::Add, Width::Bits64) => {
            memory.store(object, memory.load::<u64>(object)?.wrapping_add(value))
        }
        (Defect::NarrowSet, Action::Set, Width::Bits64) => memory.store(object + 4, 0_u32),
        _ => Ok(()),
    }
}
