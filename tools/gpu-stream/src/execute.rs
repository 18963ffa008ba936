// SPDX-License-Identifier: GPL-2.0

//! What each instruction does.

use crate::opcode::*;
use crate::scoreboard::Deferred;
use crate::stream::Frame;
use crate::word::Word;
use crate::{alu, Action, Condition, Directive, Fault, Memory, Operation, Stop, Stream, Width};
use Width::{Bits32, Bits64};

/// The hardware has eight frames, of which the ring takes one.
const MAX_CALLS: usize = 7;

// Exception types of recoverable faults.
const CS_BUS_FAULT: u32 = 0x48;
const CS_INHERIT_FAULT: u32 = 0x4b;

fn exists(opcode: u8, architecture: u8) -> bool {
    match opcode {
        RUN_TILING => architecture == 10,
        RUN_IDVS => architecture <= 11,
        RUN_FRAGMENT | PROGRESS_WAIT | PROGRESS_STORE | PROGRESS_LOAD => architecture <= 13,
        LOGIC_OP32 | NEXT_SB_ENTRY..=SHARED_SB_DEC => architecture >= 11,
        RUN_IDVS2 => architecture >= 12,
        ARITHMETIC64 => architecture >= 13,
        RUN_FRAGMENT2 | ENOP => architecture >= 14,
        _ => true,
    }
}

fn invalid(word: Word) -> Fault {
    Fault::InvalidInstruction(word.0)
}

fn aligned(address: u64, alignment: u64) -> Result<u64, Fault> {
    if address % alignment == 0 {
        Ok(address)
    } else {
        Err(Fault::Unaligned(address))
    }
}

fn condition(word: Word) -> Result<Condition, Fault> {
    let known = Condition::ALL.get(word.bits(31, 28) as usize);
    known.copied().ok_or(invalid(word))
}

impl Stream {
    /// Executes `word` and moves on, or leaves the stream standing at it.
    pub(crate) fn execute(&mut self, word: Word, memory: &mut impl Memory) -> Result<(), Stop> {
        if !exists(word.opcode(), self.architecture) {
            return Err(invalid(word).into());
        }
        match word.opcode() {
            BRANCH => return Ok(self.branch(word)?),
            CALL | JUMP => return Ok(self.enter(word)?),

            NOP => self.obey(Directive::decode(word))?,
            MOVE48 => self.set_result(word, Bits64, word.bits(47, 0))?,
            MOVE32 => self.set_result(word, Bits32, word.0)?,
            ADD_IMM32 | ARITHMETIC32 | LOGIC_OP32 => self.calculate(word, Bits32)?,
            ADD_IMM64 | ARITHMETIC64 => self.calculate(word, Bits64)?,
            LOAD_MULTIPLE | STORE_MULTIPLE => self.transfer(word, memory)?,
            STORE_STATE => self.store_state(word, memory)?,
            PROGRESS_LOAD => self.set_result(word, Bits64, 0)?,

            SYNC_WAIT32 => self.sync_wait(word, Bits32, memory)?,
            SYNC_WAIT64 => self.sync_wait(word, Bits64, memory)?,
            SYNC_SET32 => self.sync_update(word, Action::Set, Bits32, memory)?,
            SYNC_SET64 => self.sync_update(word, Action::Set, Bits64, memory)?,
            SYNC_ADD32 => self.sync_update(word, Action::Add, Bits32, memory)?,
            SYNC_ADD64 => self.sync_update(word, Action::Add, Bits64, memory)?,
            ERROR_BARRIER => self.error = 0,

            WAIT => self.wait(word, memory)?,
            SET_SB_ENTRY => self.scoreboard.endpoint_slot = word.bits(3, 0) as u8,
            SET_STATE => self.set_state(word, self.get(word, word.source_a(), Bits32)?),
            SET_STATE_IMM32 => self.set_state(word, word.0),
            NEXT_SB_ENTRY => self.next_slot(word)?,
            RUN_COMPUTE..=FINISH_TILING | RUN_IDVS2 | RUN_FRAGMENT2 | RUN_COMPUTE_INDIRECT => {
                self.scoreboard.work |= 1 << self.scoreboard.endpoint_slot;
            }

            FINISH_FRAGMENT | PROGRESS_WAIT | PROGRESS_STORE | SET_EXCEPTION_HANDLER => {}
            SHARED_SB_INC | SHARED_SB_DEC | REQ_RESOURCE | FLUSH_CACHE2 | PROT_REGION => {}
            HEAP_SET | HEAP_OPERATION | TRACE_POINT | ENOP => {}
            _ => return Err(invalid(word).into()),
        }
        self.skip();
        Ok(())
    }

    /// The registers of an operand. A pair starts at an even number.
    fn span(&self, word: Word, first: u8, width: Width) -> Result<std::ops::Range<usize>, Fault> {
        let (first, count) = (usize::from(first), width.bytes() as usize / 4);
        if first % count != 0 || first + count > self.registers.len() {
            return Err(invalid(word));
        }
        Ok(first..first + count)
    }

    fn get(&self, word: Word, first: u8, width: Width) -> Result<u64, Fault> {
        let halves = self.registers[self.span(word, first, width)?].iter();
        Ok(halves.rfold(0, |value, &half| (value << 32) | u64::from(half)))
    }

    fn set(&mut self, word: Word, first: u8, width: Width, value: u64) -> Result<(), Fault> {
        for (register, shift) in self.span(word, first, width)?.zip([0, 32]) {
            self.registers[register] = (value >> shift) as u32;
        }
        Ok(())
    }

    fn set_result(&mut self, word: Word, width: Width, value: u64) -> Result<(), Fault> {
        self.set(word, word.destination(), width, value)
    }

    fn address(&self, word: Word, offset: i64, alignment: u64) -> Result<u64, Fault> {
        let base = self.get(word, word.source_a(), Bits64)?;
        aligned(base.wrapping_add_signed(offset), alignment)
    }

    fn obey(&mut self, directive: Option<Directive>) -> Result<(), Stop> {
        match directive {
            Some(Directive::TakeTime(milliseconds)) => {
                return Err(Stop::Paused(Some(milliseconds)))
            }
            Some(Directive::Stall) => return Err(Stop::Paused(None)),
            Some(Directive::Fatal) => return Err(Fault::Directed.into()),
            Some(Directive::Fault) => self.enter_error_state(CS_BUS_FAULT),
            None => {}
        }
        Ok(())
    }

    fn enter_error_state(&mut self, exception: u32) {
        if self.error == 0 {
            self.error = exception;
            self.recoverable_fault = Some(exception);
        }
    }

    fn calculate(&mut self, word: Word, width: Width) -> Result<(), Fault> {
        let bits = width.bytes() as u32 * 8;
        let operation = |field| if self.architecture >= 13 { field } else { 0 };
        let a = self.get(word, word.source_a(), width)?;
        let b = || self.get(word, word.source_b(), width);
        let result = match word.opcode() {
            ADD_IMM32 | ADD_IMM64 => alu::with_immediate(operation(word.source_b()), a, word, bits),
            LOGIC_OP32 => Some(alu::logic(a, b()?, word)),
            _ => alu::with_register(operation(word.bits(31, 24) as u8), a, b()?, word, bits),
        };
        self.set_result(word, width, result.ok_or(invalid(word))?)
    }

    fn transfer(&mut self, word: Word, memory: &mut impl Memory) -> Result<(), Fault> {
        let base = self.address(word, word.offset(), 4)?;
        let selected = (0..16u8).filter(|index| word.mask() & (1 << index) != 0);
        // A hole in the mask skips a register, but no word of memory.
        for (index, offset) in selected.zip((0..).step_by(4)) {
            let register = word.destination().saturating_add(index);
            let address = base.wrapping_add(offset);
            if word.opcode() == LOAD_MULTIPLE {
                self.set(word, register, Bits32, memory.read32(address)?.into())?;
            } else {
                memory.write32(address, self.get(word, register, Bits32)? as u32)?;
            }
        }
        Ok(())
    }

    fn store_state(&mut self, word: Word, memory: &mut impl Memory) -> Result<(), Fault> {
        let value = match word.source_b() {
            // Time and cycles: both only have to rise.
            0 | 1 => self.steps(),
            3 => self.error.into(),
            _ => 0,
        };
        Ok(memory.write64(self.address(word, word.offset(), 8)?, value)?)
    }

    fn branch(&mut self, word: Word) -> Result<(), Fault> {
        let tested = self.get(word, word.source_a(), Bits32)? as i32;
        let taken = condition(word)?.holds(tested, 0);
        let skip = if taken { word.offset() } else { 0 };
        self.skipped += u64::try_from(skip).unwrap_or(0);
        self.advance(8 + 8 * skip);
        Ok(())
    }

    fn enter(&mut self, word: Word) -> Result<(), Fault> {
        let pc = self.address(word, 0, 8)?;
        let size = aligned(self.get(word, word.source_b(), Bits32)?, 8)?;
        if word.opcode() == JUMP {
            self.frames.pop().ok_or(invalid(word))?;
        } else if self.frames.len() == MAX_CALLS {
            return Err(Fault::CallStackOverflow);
        }
        let end = pc.saturating_add(size);
        self.frames.push(Frame { pc, end });
        // An empty buffer returns at once.
        self.advance(0);
        Ok(())
    }

    fn operation(&self, word: Word, action: Action, width: Width) -> Result<Operation, Fault> {
        Ok(Operation {
            serial: self.issued,
            pc: self.pc(),
            action,
            width,
            object: self.address(word, 0, 2 * width.bytes())?,
            value: self.get(word, word.source_b(), width)?,
            deferred: false,
            system_scope: false,
        })
    }

    fn sync_wait(&mut self, word: Word, width: Width, memory: &impl Memory) -> Result<(), Stop> {
        use Condition::{Greater, GreaterOrEqual, LessOrEqual};
        let condition @ (LessOrEqual | Greater | GreaterOrEqual) = condition(word)? else {
            return Err(invalid(word).into());
        };
        let wait = self.operation(word, Action::Wait(condition), width)?;
        if !wait.is_met(memory)? {
            return Err(Stop::Sync(wait));
        }
        let rejects_error = word.flag(0);
        if !rejects_error && memory.read32(wait.error_word())? != 0 {
            self.enter_error_state(CS_INHERIT_FAULT);
        }
        self.issued += 1;
        self.log.push(wait);
        Ok(())
    }

    fn sync_update(
        &mut self,
        word: Word,
        action: Action,
        width: Width,
        memory: &mut impl Memory,
    ) -> Result<(), Fault> {
        let indirect = self.architecture >= 11 && word.flag(52);
        let (awaits, slot) = if indirect {
            (self.scoreboard.wait_mask, self.scoreboard.deferred_slot)
        } else {
            (word.mask(), word.bits(51, 48) as u8)
        };
        let operation = Operation {
            deferred: indirect || awaits != 0,
            system_scope: word.bits(2, 1) == 0,
            ..self.operation(word, action, width)?
        };
        let error = if word.flag(0) { self.error } else { 0 };
        if operation.deferred {
            self.scoreboard.deferred.push(Deferred {
                operation,
                error,
                awaits,
                holds: 1 << slot,
            });
        } else {
            operation.apply(memory, error)?;
            self.log.push(operation);
        }
        self.issued += 1;
        Ok(())
    }

    fn wait(&mut self, word: Word, memory: &mut impl Memory) -> Result<(), Stop> {
        let slots = if self.architecture >= 11 && word.flag(33) {
            self.scoreboard.wait_mask
        } else {
            word.mask()
        };
        self.drain(memory, slots)?;
        if self.busy_slots() & slots != 0 {
            return Err(Stop::Scoreboard(slots));
        }
        let due = self.scoreboard.release(slots);
        Ok(self.perform(memory, due)?)
    }

    fn set_state(&mut self, word: Word, value: u64) {
        match word.source_b() {
            0 => self.scoreboard.endpoint_slot = value as u8 % 16,
            2 => self.scoreboard.deferred_slot = value as u8 % 16,
            8 => self.scoreboard.rotation_mask = value as u16,
            9 => self.scoreboard.wait_mask = value as u16,
            // The slot for loads and stores, which finish at once here.
            _ => {}
        }
    }

    fn next_slot(&mut self, word: Word) -> Result<(), Fault> {
        let slot = self.scoreboard.next_slot();
        self.scoreboard.endpoint_slot = slot;
        let as_mask = word.flag(36);
        self.set_result(word, Bits32, if as_mask { 1 << slot } else { slot.into() })
    }
}
