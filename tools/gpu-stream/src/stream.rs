// SPDX-License-Identifier: GPL-2.0

//! A stream's state, and the loop that moves it on.

use crate::scoreboard::{Deferred, Scoreboard};
use crate::word::Word;
use crate::{register_count, Memory, Operation, Unmapped};

/// Why a stream cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Fault {
    /// An access to this address failed.
    Unmapped(u64),
    /// This address, or the length that goes with it, is not aligned as its use requires.
    Unaligned(u64),
    /// This word is not an instruction of the architecture, or names a register that is not there.
    InvalidInstruction(u64),
    /// Calls nest too deeply.
    CallStackOverflow,
    /// [`Directive::Fatal`](crate::Directive::Fatal) asked for it.
    Directed,
}

impl From<Unmapped> for Fault {
    fn from(Unmapped(address): Unmapped) -> Self {
        Self::Unmapped(address)
    }
}

/// Why a stream has stopped. It stands *at* the instruction concerned, and tries it again when run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Stop {
    /// The ring holds nothing more.
    Empty,
    /// This wait is not met.
    Sync(Operation),
    /// A WAIT needs these slots, which [held work](Stream::hold_work) keeps busy.
    Scoreboard(u16),
    /// A directive asks for a pause of so many milliseconds, or for one without end.
    /// [`Stream::skip`] ends it.
    Paused(Option<u32>),
    /// The stream is dead.
    Fatal(Fault),
    /// It has run as many steps as it was given.
    OutOfSteps,
}

impl<T: Into<Fault>> From<T> for Stop {
    fn from(fault: T) -> Self {
        Self::Fatal(fault.into())
    }
}

/// When drawing, compute and deferred operations finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// At once.
    Eager,
    /// As late as the hardware may: when a WAIT needs their slot, or has emptied all that they
    /// wait for, or at [`Stream::settle`].
    Lazy,
}

/// A called buffer.
#[derive(Clone, Copy)]
pub(crate) struct Frame {
    pub(crate) pc: u64,
    pub(crate) end: u64,
}

/// One queue's processor.
#[derive(Clone)]
pub struct Stream {
    pub(crate) architecture: u8,
    pub(crate) registers: Vec<u32>,
    ring_base: u64,
    ring_size: u64,
    insert: u64,
    extract: u64,
    /// Outermost first. A caller stays on its CALL until the callee is done.
    pub(crate) frames: Vec<Frame>,
    pub(crate) scoreboard: Scoreboard,
    pub(crate) error: u32,
    pub(crate) issued: u64,
    pub(crate) log: Vec<Operation>,
    steps: u64,
    pub(crate) skipped: u64,
    fatal: Option<Fault>,
    pub(crate) recoverable_fault: Option<u32>,
}

impl Stream {
    /// A stream with zeroed registers, standing at byte count `extract` of an empty ring.
    ///
    /// # Panics
    ///
    /// If `ring_size` is not a power of two.
    pub fn new(architecture: u8, ring_base: u64, ring_size: u64, extract: u64) -> Self {
        assert!(ring_size.is_power_of_two(), "a ring of {ring_size} bytes");
        Self {
            architecture,
            registers: vec![0; register_count(architecture).into()],
            ring_base,
            ring_size,
            insert: extract,
            extract,
            frames: Vec::new(),
            scoreboard: Scoreboard::default(),
            error: 0,
            issued: 0,
            log: Vec::new(),
            steps: 0,
            skipped: 0,
            fatal: None,
            recoverable_fault: None,
        }
    }

    /// Says how many bytes have ever been written to the ring.
    pub fn set_insert(&mut self, insert: u64) {
        self.insert = insert;
    }

    /// How many bytes have ever been written to the ring.
    pub fn insert(&self) -> u64 {
        self.insert
    }

    /// How many bytes of the ring are done with. During a CALL, this is the CALL's position.
    pub fn extract(&self) -> u64 {
        self.extract
    }

    /// The ring's address.
    pub fn ring_base(&self) -> u64 {
        self.ring_base
    }

    /// The address of the instruction that runs next, or that blocks.
    pub fn pc(&self) -> u64 {
        let in_ring = self.ring_base + self.extract % self.ring_size;
        self.frames.last().map_or(in_ring, |frame| frame.pc)
    }

    /// How many calls are open.
    pub fn depth(&self) -> usize {
        self.frames.len()
    }

    /// How many instructions have been executed.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// How many instructions forward branches have passed over.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// How many sync operations have been issued: the serial number of the next one.
    pub fn issued(&self) -> u64 {
        self.issued
    }

    /// The register file.
    pub fn registers(&self) -> &[u32] {
        &self.registers
    }

    /// The register file, to stand in for earlier jobs.
    pub fn registers_mut(&mut self) -> &mut [u32] {
        &mut self.registers
    }

    /// The error that the stream has caused or inherited since the last ERROR_BARRIER, or 0.
    pub fn error(&self) -> u32 {
        self.error
    }

    /// The scoreboard slots that have something unfinished.
    pub fn busy_slots(&self) -> u16 {
        self.scoreboard.busy()
    }

    /// Whether drawing or compute is unfinished.
    pub fn has_work(&self) -> bool {
        self.scoreboard.work != 0
    }

    /// The deferred operations that are issued and not done, oldest first.
    pub fn deferred(&self) -> impl Iterator<Item = Operation> + '_ {
        self.scoreboard.deferred.iter().map(|entry| entry.operation)
    }

    /// The sync operations that have finished since the last call, in the order that they did.
    pub fn take_log(&mut self) -> Vec<Operation> {
        std::mem::take(&mut self.log)
    }

    /// The exception type of a recoverable fault, if there has been one since the last call.
    pub fn take_fault(&mut self) -> Option<u32> {
        self.recoverable_fault.take()
    }

    /// Keeps drawing and compute, and whatever is deferred behind them, from finishing.
    pub fn hold_work(&mut self, held: bool) {
        self.scoreboard.work_held = held;
    }

    /// Finishes everything asynchronous that is not held. A fault shows at the next step.
    pub fn settle(&mut self, memory: &mut impl Memory) {
        if self.fatal.is_none() {
            self.fatal = self.drain(memory, u16::MAX).err();
        }
    }

    /// Passes over the current instruction.
    pub fn skip(&mut self) {
        self.advance(8);
    }

    /// Executes one instruction, or says why not.
    pub fn step(&mut self, memory: &mut impl Memory, pace: Pace) -> Result<(), Stop> {
        if let Some(fault) = self.fatal {
            return Err(fault.into());
        }
        if self.frames.is_empty() && self.extract >= self.insert {
            return Err(Stop::Empty);
        }
        let fetched = memory.read64(self.pc()).map_err(Stop::from);
        let result = fetched.and_then(|word| self.execute(Word(word), memory));
        match result {
            Ok(()) => self.steps += 1,
            Err(Stop::Fatal(fault)) => self.fatal = Some(fault),
            Err(_) => {}
        }
        if pace == Pace::Eager {
            self.settle(memory);
        }
        result
    }

    /// Executes instructions until the stream stops, but no more than `steps`.
    pub fn run(&mut self, memory: &mut impl Memory, pace: Pace, steps: usize) -> Stop {
        (0..steps)
            .find_map(|_| self.step(memory, pace).err())
            .unwrap_or(Stop::OutOfSteps)
    }

    pub(crate) fn drain(&mut self, memory: &mut impl Memory, slots: u16) -> Result<(), Fault> {
        let due = self.scoreboard.drain(slots);
        self.perform(memory, due)
    }

    pub(crate) fn perform(
        &mut self,
        memory: &mut impl Memory,
        due: Vec<Deferred>,
    ) -> Result<(), Fault> {
        for entry in due {
            entry.operation.apply(memory, entry.error)?;
            self.log.push(entry.operation);
        }
        Ok(())
    }

    /// Moves on by `bytes`, and returns from every buffer that this uses up.
    pub(crate) fn advance(&mut self, mut bytes: i64) {
        while let Some(frame) = self.frames.last_mut() {
            frame.pc = frame.pc.wrapping_add_signed(bytes);
            if frame.pc < frame.end {
                return;
            }
            self.frames.pop();
            bytes = 8;
        }
        self.extract = self.extract.wrapping_add_signed(bytes);
    }
}
