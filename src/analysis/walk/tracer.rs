// SPDX-License-Identifier: GPL-2.0

//! Runs a queue's instructions on what is known of its registers, along every path at once.

use super::super::isa::{
    Architecture, Buffer, Condition, Instruction, SyncInstruction, Transfer, INSTRUCTION_SIZE,
};
use super::super::list::List;
use super::super::snapshot::{SyncOp, Truncation, Width};
use super::loads::Loads;
use super::paths::{Paths, Place, Round, MAX_OPEN_BRANCHES};
use super::reader::Reader;
use super::registers::Registers;
use super::term::Term;
use super::trace::{Event, Trace};
use super::{panvk, ring, BlockedWait, Budget, HeldJob, QueueInput};

/// The most calls that may be open at once. A Mali-G610 allows one fewer.
pub const MAX_CALL_DEPTH: usize = 8;

/// The most sync operations that are traced in one queue.
pub const MAX_OPERATIONS: usize = 4096;

/// The run of a wait at which the stream is known to stand.
#[derive(Clone, Copy)]
pub(super) struct Anchor {
    pub(super) step: u32,
    pub(super) pc: u64,
    pub(super) wait: BlockedWait,
}

/// What the traces of one group share.
pub(super) struct Shared<'a> {
    pub(super) architecture: Architecture,
    pub(super) reader: Reader<'a>,
    pub(super) loads: Loads,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Entry {
    /// The ring, whose positions are byte counts.
    Ring,
    Call,
    /// A jump that only some paths took. The buffer below stays open for the others.
    Jump,
}

/// A buffer that is being run.
#[derive(Clone, Copy)]
struct Frame {
    entry: Entry,
    start: u64,
    pc: u64,
    end: u64,
}

struct Tracer<'a, 'm> {
    shared: &'a mut Shared<'m>,
    queue: &'a QueueInput<'a>,
    budget: &'a mut Budget,
    anchor: Option<Anchor>,
    trace: &'a mut Trace,
    registers: Registers,
    paths: Paths,
    frame: Frame,
    callers: List<Frame>,
    step: u32,
    job: usize,
    ring_job: Option<u32>,
    drained: u16,
}

/// Traces `queue`. From `anchor` on, only the paths that lead through it are followed.
pub(super) fn trace(
    shared: &mut Shared<'_>,
    queue: &QueueInput<'_>,
    anchor: Option<Anchor>,
    budget: &mut Budget,
) -> Trace {
    let mut trace = Trace::default();
    let mut run = || {
        let start = ring::first_unfinished(shared.reader.memory, queue, budget)?;
        trace.ring_is_empty = start == queue.ring.insert;
        Tracer {
            shared,
            queue,
            budget,
            anchor,
            trace: &mut trace,
            registers: Registers::initial()?,
            paths: Paths::default(),
            frame: Frame {
                entry: Entry::Ring,
                start,
                pc: start,
                end: queue.ring.insert - queue.ring.insert % INSTRUCTION_SIZE,
            },
            callers: List::new(),
            step: 0,
            job: 0,
            ring_job: Some(0),
            drained: 0,
        }
        .run_queue()
    };
    trace.truncated = run().err();
    trace
}

impl Tracer<'_, '_> {
    fn run_queue(&mut self) -> Result<(), Truncation> {
        self.run()?;
        self.trace.whole_ring_jobs = u32::MAX;
        if self.frame.end != self.queue.ring.insert {
            return Err(Truncation::Malformed);
        }
        self.ring_job = None;
        for (index, job) in self.queue.held.iter().enumerate() {
            self.job = self.queue.job_ends.len() + index;
            self.budget.spend(1)?;
            if job.size != 0 {
                self.run_held(job)?;
            }
        }
        self.trace.counters = panvk::counters(self.shared.architecture, &self.registers);
        Ok(())
    }

    /// Runs a job as Panthor will, with the top four registers as its own.
    fn run_held(&mut self, job: &HeldJob) -> Result<(), Truncation> {
        let address = self.shared.architecture.registers() - 4;
        let argument = address + 2;
        let set = |registers: &mut Registers, values: [Option<u64>; 2]| {
            for (register, value) in [address, argument].into_iter().zip(values) {
                registers.set(register, Width::Bits64, value.map(Term::constant));
            }
        };
        set(&mut self.registers, [None, None]);
        self.enter(Entry::Call, job.address, job.size.into())?;
        self.run()?;
        set(&mut self.registers, [self.queue.completion, Some(1)]);
        if self.queue.completion.is_none() {
            return Ok(());
        }
        let count_job = SyncInstruction {
            op: SyncOp::Add,
            width: Width::Bits64,
            address,
            argument,
            slots: 0,
            propagates_error: true,
        };
        self.record(count_job, 0)
    }

    /// Runs to the end of the ring.
    fn run(&mut self) -> Result<(), Truncation> {
        loop {
            let place = self.place(self.frame.pc);
            self.paths.arrive(place, &mut self.registers);
            if place.pc < self.frame.end {
                self.execute(place)?;
                continue;
            }
            let Some(caller) = self.callers.pop() else {
                return Ok(());
            };
            let left = core::mem::replace(&mut self.frame, caller);
            if left.entry == Entry::Jump {
                self.skip_to(caller.pc - INSTRUCTION_SIZE, caller.end)?;
            }
        }
    }

    fn place(&self, pc: u64) -> Place {
        Place {
            depth: self.callers.len(),
            pc,
        }
    }

    fn execute(&mut self, place: Place) -> Result<(), Truncation> {
        self.budget.spend(1)?;
        self.step += 1;
        let in_ring = self.frame.entry == Entry::Ring;
        let mut address = place.pc;
        if in_ring {
            address = ring::address_of(&self.queue.ring, place.pc);
            while (self.queue.job_ends.get(self.job)).is_some_and(|&end| end <= place.pc) {
                self.job += 1;
            }
        }
        let word = (self.shared.reader).instruction(address, place.depth, self.budget)?;
        self.frame.pc += INSTRUCTION_SIZE;

        match Instruction::decode(word, self.shared.architecture) {
            Instruction::Load(load) => self.load(load)?,
            Instruction::Store(store) => self.store(store),
            Instruction::Branch {
                condition,
                tested,
                skip,
            } => self.branch(place, condition, tested, skip)?,
            Instruction::Call(buffer) => self.call(Entry::Call, buffer)?,
            Instruction::Jump(_) if in_ring => return Err(Truncation::Malformed),
            Instruction::Jump(buffer) => self.call(Entry::Jump, buffer)?,
            Instruction::Drain(slots) if self.paths.region().is_none() => self.drained |= slots,
            Instruction::Sync(instruction) => self.record(instruction, address)?,
            Instruction::ErrorBarrier if in_ring => {
                self.trace.whole_ring_jobs += 1;
                self.ring_job = Some(self.trace.whole_ring_jobs);
            }
            Instruction::Unknown => {
                self.budget.spend(Budget::ALL_REGISTERS)?;
                self.registers.forget_all();
                self.shared.loads.distrust();
            }
            other => self.registers.apply(other),
        }
        Ok(())
    }

    fn load(&mut self, load: Transfer) -> Result<(), Truncation> {
        let address = self.registers.address_of(load);
        self.registers.apply(Instruction::Load(load));
        // Sources disagree on where the words behind a hole in the mask come from.
        let Some(address) = address.filter(|_| load.mask & load.mask.wrapping_add(1) == 0) else {
            return Ok(());
        };
        let Shared {
            architecture,
            reader,
            loads,
        } = self.shared;
        for word in 0..load.words() {
            let register = load.first.saturating_add(word);
            let address = address.plus(4 * u64::from(word));
            if let Some(number) = address.number() {
                let value = loads.load(number, reader, self.budget)?;
                self.registers.set(register, Width::Bits32, value);
            } else if register % 2 == 0 && word + 1 < load.words() {
                let pointer = panvk::pointer_at(*architecture, address);
                self.registers.set(register, Width::Bits64, pointer);
            }
        }
        Ok(())
    }

    fn store(&mut self, store: Transfer) {
        let address = self.registers.address_of(store);
        let size = 4 * u64::from(store.words());
        self.shared.loads.note_write(address, size);
        self.trace.context_written |=
            address.is_some_and(|at| panvk::overlaps_pointer(self.shared.architecture, at, size));
    }

    fn branch(
        &mut self,
        place: Place,
        condition: Condition,
        tested: u8,
        skip: i16,
    ) -> Result<(), Truncation> {
        // A loaded value decides nothing: streams branch on memory because it changes.
        let tested = self.registers.get(tested, Width::Bits32);
        let taken = condition.holds(tested.and_then(Term::certain).map(|value| value as i32));
        if taken == Some(false) {
            return Ok(());
        }
        let Frame { start, pc, end, .. } = self.frame;
        let target = pc
            .checked_add_signed(i64::from(skip) * INSTRUCTION_SIZE as i64)
            .filter(|target| (start..=end).contains(target))
            .ok_or(Truncation::Malformed)?;
        match (taken, target > place.pc) {
            (None, true) => self.fork(place.pc, target),
            (None, false) => {
                self.fork(place.pc, pc)?;
                self.repeat(target, place)
            }
            (_, true) => self.skip_to(place.pc, target),
            (_, false) if self.paths.may_leave(target, place) => self.repeat(target, place),
            (_, false) => {
                self.frame.pc = target;
                Ok(())
            }
        }
    }

    fn fork(&mut self, origin: u64, target: u64) -> Result<(), Truncation> {
        self.budget.spend(Budget::ALL_REGISTERS)?;
        self.paths.fork(origin, self.place(target), &self.registers)
    }

    /// Moves the current path on to `target`, after the paths that rejoin before there.
    fn skip_to(&mut self, origin: u64, target: u64) -> Result<(), Truncation> {
        if (self.paths.next_target(self.callers.len())).is_some_and(|next| next < target) {
            self.fork(origin, target)?;
            return self.switch();
        }
        self.frame.pc = target;
        Ok(())
    }

    /// Goes round a loop that runs an unknown number of times, until one round stands for all.
    fn repeat(&mut self, head: u64, tail: Place) -> Result<(), Truncation> {
        self.budget.spend(Budget::ALL_REGISTERS)?;
        let events = self.trace.events.len();
        match self.paths.end_round(tail, &mut self.registers, events)? {
            Round::Again { events } => {
                self.trace.events.truncate(events);
                self.frame.pc = head;
                Ok(())
            }
            Round::Covered => self.switch(),
        }
    }

    fn switch(&mut self) -> Result<(), Truncation> {
        // With no path left, the loop has no way out.
        let next = self.paths.switch(self.callers.len(), &mut self.registers);
        self.frame.pc = next.ok_or(Truncation::StepLimit)?;
        Ok(())
    }

    fn call(&mut self, entry: Entry, buffer: Buffer) -> Result<(), Truncation> {
        let mut number = |register, width| {
            let value = self
                .shared
                .loads
                .note_use(self.registers.get(register, width));
            value
                .and_then(Term::number)
                .ok_or(Truncation::UnknownTarget)
        };
        let size = number(buffer.size, Width::Bits32)?;
        let address = match size {
            0 => 0,
            _ => number(buffer.address, Width::Bits64)?,
        };
        self.enter(entry, address, size)
    }

    fn enter(&mut self, entry: Entry, start: u64, size: u64) -> Result<(), Truncation> {
        let aligned = (start | size) % INSTRUCTION_SIZE == 0;
        let end = start.checked_add(size).filter(|_| aligned);
        let mut frame = Frame {
            entry,
            start,
            pc: start,
            end: end.ok_or(Truncation::Malformed)?,
        };
        if entry == Entry::Jump && !self.paths.any_at(self.callers.len()) {
            frame.entry = self.frame.entry;
        } else {
            let open = self.callers.iter().chain([&self.frame]);
            let (limit, reason) = match entry {
                Entry::Jump => (MAX_OPEN_BRANCHES, Truncation::BranchLimit),
                _ => (MAX_CALL_DEPTH, Truncation::CallDepth),
            };
            if open.filter(|open| open.entry == entry).count() == limit {
                return Err(reason);
            }
            self.callers.push(self.frame)?;
        }
        self.frame = frame;
        Ok(())
    }

    fn record(&mut self, instruction: SyncInstruction, pc: u64) -> Result<(), Truncation> {
        if self.trace.events.len() == MAX_OPERATIONS {
            return Err(Truncation::OperationLimit);
        }
        self.budget.spend(Budget::READ)?;
        let step = self.step;
        if let Some(Anchor { wait, .. }) = self.anchor.take_if(|a| (a.step, a.pc) == (step, pc)) {
            self.paths.commit();
            let (address, argument) = (Term::constant(wait.address), Term::constant(wait.value));
            (self.registers).set(instruction.address, Width::Bits64, Some(address));
            (self.registers).set(instruction.argument, instruction.width, Some(argument));
            self.trace.anchored = Some(self.trace.events.len());
        }
        let event = Event {
            pc,
            step,
            job: self.job as u32,
            ring_job: self.ring_job,
            region: self.paths.region(),
            drained: core::mem::take(&mut self.drained),
            repeats: self.paths.in_loop(),
            ..Event::new(instruction, &self.registers)
        };
        // Even an object that is only waited for is one that somebody is expected to change.
        let loads = &mut self.shared.loads;
        loads.note_write(event.address, u64::from(instruction.width.bits()) / 4);
        loads.note_use(event.argument);
        Ok(self.trace.events.push(event)?)
    }
}
