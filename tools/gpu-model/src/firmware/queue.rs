// SPDX-License-Identifier: GPL-2.0

//! A stream, with what the firmware keeps about it.

use super::interface::{Blocks, Handshake};
use super::status::Status;
use crate::mmu::View;
use gpu_mailbox::{Behaviour, Defect, Extract, QueueState, Tally};
use gpu_stream::{Action, Fault, Operation, Pace, Stop, Stream, Unmapped, Width};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

// The stream's input block.
const RING_BASE: u64 = 0x10;
const RING_SIZE: u64 = 0x18;
const USER_INPUT: u64 = 0x30;
const USER_OUTPUT: u64 = 0x38;

/// An event of a stream, and where its exception type goes in the output block.
pub(super) struct Exception {
    event: u32,
    field: u64,
}

pub(super) const FATAL: Exception = Exception {
    event: 1 << 30,
    field: 0x84,
};
const RECOVERABLE: Exception = Exception {
    event: 1 << 31,
    field: 0x80,
};

impl Exception {
    pub(super) fn raise(&self, stream: Blocks<'_>, kind: u32) -> Result<(), Unmapped> {
        stream.put(self.field, kind)?;
        stream.signal(Handshake::Request, self.event)
    }
}

/// How far a queue runs before the others, and the driver, get their turn.
const STEPS_PER_TURN: usize = 4096;
/// How many finished operations are remembered for the tests.
const HISTORY: usize = 4096;

/// What came of a queue's turn.
#[derive(Default)]
pub(super) struct Turn {
    /// The instructions that it executed, and one more if its scoreboard changed.
    pub(super) steps: u64,
    pub(super) synced_with_host: bool,
    pub(super) raised_exception: bool,
    pub(super) unmapped: Option<u64>,
    pub(super) block_fetches: u64,
}

pub(super) struct Queue {
    stream: Stream,
    stop: Stop,
    paused_until: Option<Instant>,
    /// The MCU addresses of INSERT and EXTRACT.
    insert_address: u64,
    extract_address: u64,
    shown_extract: u64,
    status_is_fresh: bool,
    history: VecDeque<Operation>,
    tally: Tally,
}

impl Queue {
    /// Returns `None` if the driver has not started this stream.
    pub(super) fn start(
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
            stream: Stream::new(
                behaviour.architecture,
                blocks.get(RING_BASE)?,
                size,
                extract,
            ),
            stop: Stop::Empty,
            paused_until: None,
            insert_address,
            extract_address: blocks.get(USER_OUTPUT)?,
            shown_extract: extract,
            status_is_fresh: false,
            history: VecDeque::new(),
            tally: Tally::default(),
        };
        if behaviour.defect == Some(Defect::DirtyRegisters) {
            queue.spoil_registers();
        }
        Ok(Some(queue))
    }

    pub(super) fn resume(&mut self, behaviour: &Behaviour) {
        self.status_is_fresh = false;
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

    pub(super) fn is_idle(&self) -> bool {
        matches!(self.stop, Stop::Empty | Stop::Sync(_)) && self.stream.busy_slots() == 0
    }

    pub(super) fn release(&mut self) {
        if let Stop::Paused(_) = self.stop {
            self.stream.skip();
            (self.stop, self.paused_until) = (Stop::OutOfSteps, None);
        }
    }

    /// A parked stream fetches nothing, so it does not fault when its buffers are unmapped.
    fn is_parked(&self, memory: View<'_>) -> bool {
        match self.stop {
            Stop::Sync(wait) => wait.is_met(&memory) != Ok(true),
            Stop::Empty | Stop::Paused(_) | Stop::Fatal(_) => true,
            Stop::Scoreboard(_) | Stop::OutOfSteps => false,
        }
    }

    /// Runs the stream in its group's `memory`.
    pub(super) fn take_turn(
        &mut self,
        blocks: Blocks<'_>,
        mut memory: View<'_>,
        behaviour: &Behaviour,
    ) -> Result<Turn, Unmapped> {
        let mut turn = Turn::default();
        // The driver finds the job at fault by EXTRACT, so that must wait for it.
        if blocks.outstanding(Handshake::Request)? & RECOVERABLE.event != 0 {
            return Ok(turn);
        }
        if self.paused_until.is_some_and(|end| end <= Instant::now()) {
            self.release();
        }
        let (steps, busy_slots) = (self.stream.steps(), self.stream.busy_slots());
        self.stream.hold_work(behaviour.hold_work);
        if !self.is_parked(memory) {
            self.run(blocks, memory, behaviour, &mut turn)?;
        }
        if !behaviour.keep_deferred {
            self.stream.settle(&mut memory);
        }
        turn.steps =
            self.stream.steps() - steps + u64::from(self.stream.busy_slots() != busy_slots);
        self.status_is_fresh &= turn.steps == 0;

        for operation in self.stream.take_log() {
            if let Some(defect) = behaviour.defect {
                spoil_update(defect, &operation, memory)?;
            }
            turn.synced_with_host |= operation.system_scope;
            match operation.action {
                Action::Wait(_) => self.tally.waits += 1,
                Action::Set => self.tally.sets += 1,
                Action::Add => self.tally.adds += 1,
            }
            self.history.push_back(operation);
        }
        self.history
            .drain(..self.history.len().saturating_sub(HISTORY));
        if behaviour.extract != Extract::Lagging || turn.raised_exception {
            self.show_extract(blocks.memory, behaviour)?;
        }
        Ok(turn)
    }

    fn run(
        &mut self,
        blocks: Blocks<'_>,
        mut memory: View<'_>,
        behaviour: &Behaviour,
        turn: &mut Turn,
    ) -> Result<(), Unmapped> {
        let limit = behaviour.step_limit.unwrap_or(u64::MAX);
        for _ in (self.stream.steps()..limit).take(STEPS_PER_TURN) {
            turn.block_fetches += u64::from(memory.is_in_block(self.stream.pc()));
            self.stop = self.stream.run(&mut memory, Pace::Lazy, 1);
            if let Some(kind) = self.stream.take_fault() {
                turn.raised_exception = true;
                return RECOVERABLE.raise(blocks, kind);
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
            Stop::Fatal(fault) => {
                turn.raised_exception = true;
                if let Fault::Unmapped(address) = fault {
                    turn.unmapped = Some(address);
                }
                FATAL.raise(blocks, exception_type(fault))?;
            }
            _ => {}
        }
        Ok(())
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
            finished: self.tally,
        }
    }

    pub(super) fn finished(&self, from: u64) -> Vec<Operation> {
        let mut finished = Vec::from(self.history.clone());
        finished.retain(|operation| operation.serial >= from);
        finished.sort_by_key(|operation| operation.serial);
        finished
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

fn exception_type(fault: Fault) -> u32 {
    match fault {
        Fault::Directed => 0x44,
        Fault::Unmapped(_) | Fault::Unaligned(_) => 0x48,
        Fault::InvalidInstruction(_) => 0x49,
        Fault::CallStackOverflow => 0x4a,
    }
}
