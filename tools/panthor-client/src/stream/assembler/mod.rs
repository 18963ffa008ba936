// SPDX-License-Identifier: GPL-2.0

//! Builds instruction words. Registers are given by number, and a pair by its even half.

mod work;

use crate::stream::opcode::*;
use crate::stream::{register_count, Condition, Directive, Width};

/// When a set, an add or a step of a heap is performed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defer {
    /// Before the next instruction.
    No,
    /// Once the slots in `mask` are empty.
    After {
        /// The slots to wait for. It must not be 0.
        mask: u16,
        /// The slot that the operation occupies until then.
        slot: u8,
    },
    /// As [`Assembler::set_state`] has arranged (architecture 11 and later).
    Indirect,
}

impl Defer {
    /// Bits 55:48 and 31:16 of the instruction.
    fn fields(self) -> (u8, u16) {
        match self {
            Self::No => (0, 0),
            Self::After { mask, slot } => (slot, mask),
            Self::Indirect => (0x10, 0),
        }
    }
}

/// A stream under construction.
#[derive(Clone, Debug, Default)]
pub struct Assembler {
    words: Vec<u64>,
}

impl Assembler {
    /// The pair that the methods with literal operands load the address into, as PanVK does.
    pub const ADDRESS: u8 = 66;
    /// The pair that they load the value into.
    pub const VALUE: u8 = 68;

    /// An empty stream.
    pub fn new() -> Self {
        Self::default()
    }

    /// The instructions so far.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// Their size in bytes, which is also the offset of the next one.
    pub fn size(&self) -> u32 {
        size_of_val(self.words()) as u32
    }

    /// Appends any word.
    pub fn word(&mut self, word: u64) -> &mut Self {
        self.words.push(word);
        self
    }

    /// Appends another stream's instructions.
    pub fn append(&mut self, other: &Self) -> &mut Self {
        self.words.extend(other.words());
        self
    }

    /// Appends an instruction from its fields: bits 55:48, 47:40, 39:32 and 31:0.
    pub fn fields(&mut self, opcode: u8, to: u8, a: u8, b: u8, low: u32) -> &mut Self {
        let high = u32::from_be_bytes([opcode, to, a, b]);
        self.word((u64::from(high) << 32) | u64::from(low))
    }

    /// A NOP that gives the executor an order.
    pub fn directive(&mut self, directive: Directive) -> &mut Self {
        self.word(directive.encode())
    }

    /// MOVE32.
    pub fn move32(&mut self, to: u8, value: u32) -> &mut Self {
        self.fields(MOVE32, to, 0, 0, value)
    }

    /// MOVE48 if `value` fits in it, or else two MOVE32.
    pub fn move64(&mut self, to: u8, value: u64) -> &mut Self {
        let high = (value >> 32) as u32;
        match high.to_be_bytes() {
            [0, 0, a, b] => self.fields(MOVE48, to, a, b, value as u32),
            _ => self.move32(to, value as u32).move32(to + 1, high),
        }
    }

    /// ADD_IMM32 or ADD_IMM64.
    pub fn add(&mut self, width: Width, to: u8, from: u8, value: i32) -> &mut Self {
        self.with_immediate(width, 0, to, from, value as u32)
    }

    /// Their other operations (architecture 13 and later): 1 to 3 shift left, right and right with
    /// sign; 4 and 5 extract a field without and with sign; 6 inserts one; 7 is the minimum.
    pub fn with_immediate(
        &mut self,
        width: Width,
        operation: u8,
        to: u8,
        from: u8,
        immediate: u32,
    ) -> &mut Self {
        let opcode = by_width(width, ADD_IMM32, ADD_IMM64);
        self.fields(opcode, to, from, operation, immediate)
    }

    /// UMIN32 as operation 0. Architecture 13 adds the 64-bit form, and 1 add, 2 subtract, 3 to 5
    /// shift left, right and right with sign.
    pub fn with_register(
        &mut self,
        width: Width,
        operation: u8,
        to: u8,
        a: u8,
        b: u8,
    ) -> &mut Self {
        let opcode = by_width(width, ARITHMETIC32, ARITHMETIC64);
        self.fields(opcode, to, a, b, u32::from(operation) << 24)
    }

    /// LOGIC_OP32 (architecture 11 and later). Bits 0 to 3 of `table` select `a & b`, `a & !b`,
    /// `!a & b` and `!a & !b`; bit 4 makes `b` a bit number.
    pub fn logic(&mut self, table: u8, to: u8, a: u8, b: u8) -> &mut Self {
        self.fields(LOGIC_OP32, to, a, b, table.into())
    }

    /// LOAD_MULTIPLE into the registers that `mask` selects, counted from `first`. Their words lie
    /// side by side in memory.
    pub fn load(&mut self, first: u8, mask: u16, address: u8, offset: i16) -> &mut Self {
        self.fields(LOAD_MULTIPLE, first, address, 0, halves(mask, offset))
    }

    /// STORE_MULTIPLE.
    pub fn store(&mut self, first: u8, mask: u16, address: u8, offset: i16) -> &mut Self {
        self.fields(STORE_MULTIPLE, first, address, 0, halves(mask, offset))
    }

    /// BRANCH over `skip` instructions if `tested <condition> 0`. A `skip` of -1 is the branch itself.
    pub fn branch(&mut self, condition: Condition, tested: u8, skip: i16) -> &mut Self {
        self.fields(BRANCH, 0, tested, 0, halves((condition as u16) << 12, skip))
    }

    /// CALL.
    pub fn call(&mut self, address: u8, size: u8) -> &mut Self {
        self.fields(CALL, 0, address, size, 0)
    }

    /// JUMP.
    pub fn jump(&mut self, address: u8, size: u8) -> &mut Self {
        self.fields(JUMP, 0, address, size, 0)
    }

    /// WAIT for scoreboard slots.
    pub fn wait_slots(&mut self, mask: u16) -> &mut Self {
        self.fields(WAIT, 0, 0, 0, halves(mask, 0))
    }

    /// SET_STATE_IMM32 (architecture 11 and later): 2 selects the slot and 9 the mask of
    /// [`Defer::Indirect`].
    pub fn set_state(&mut self, selector: u8, value: u32) -> &mut Self {
        self.fields(SET_STATE_IMM32, 0, 0, selector, value)
    }

    /// SYNC_WAIT, which inherits the object's error.
    pub fn sync_wait(
        &mut self,
        width: Width,
        object: u8,
        until: Condition,
        value: u8,
    ) -> &mut Self {
        let opcode = by_width(width, SYNC_WAIT32, SYNC_WAIT64);
        self.fields(opcode, 0, object, value, (until as u32) << 28)
    }

    /// SYNC_SET of system scope, which passes on the stream's error.
    pub fn sync_set(&mut self, width: Width, object: u8, value: u8, defer: Defer) -> &mut Self {
        let opcode = by_width(width, SYNC_SET32, SYNC_SET64);
        self.sync_update(opcode, object, value, defer)
    }

    /// SYNC_ADD of system scope, which passes on the stream's error.
    pub fn sync_add(&mut self, width: Width, object: u8, value: u8, defer: Defer) -> &mut Self {
        let opcode = by_width(width, SYNC_ADD32, SYNC_ADD64);
        self.sync_update(opcode, object, value, defer)
    }

    fn sync_update(&mut self, opcode: u8, object: u8, value: u8, defer: Defer) -> &mut Self {
        let (slot, mask) = defer.fields();
        self.fields(opcode, slot, object, value, halves(mask, 1))
    }

    /// Loads [`Self::ADDRESS`] and [`Self::VALUE`].
    pub fn operands(&mut self, address: u64, value: u64) -> &mut Self {
        self.move64(Self::ADDRESS, address)
            .move64(Self::VALUE, value)
    }

    /// SYNC_WAIT with literal operands.
    pub fn wait_for(
        &mut self,
        width: Width,
        object: u64,
        until: Condition,
        value: u64,
    ) -> &mut Self {
        self.operands(object, value)
            .sync_wait(width, Self::ADDRESS, until, Self::VALUE)
    }

    /// SYNC_SET with literal operands.
    pub fn set_object(&mut self, width: Width, object: u64, value: u64, defer: Defer) -> &mut Self {
        self.operands(object, value)
            .sync_set(width, Self::ADDRESS, Self::VALUE, defer)
    }

    /// SYNC_ADD with literal operands.
    pub fn add_to_object(
        &mut self,
        width: Width,
        object: u64,
        value: u64,
        defer: Defer,
    ) -> &mut Self {
        self.operands(object, value)
            .sync_add(width, Self::ADDRESS, Self::VALUE, defer)
    }

    /// CALL with literal operands.
    pub fn call_buffer(&mut self, address: u64, size: u32) -> &mut Self {
        self.operands(address, size.into())
            .call(Self::ADDRESS, Self::VALUE)
    }

    /// JUMP with literal operands.
    pub fn jump_to_buffer(&mut self, address: u64, size: u32) -> &mut Self {
        self.operands(address, size.into())
            .jump(Self::ADDRESS, Self::VALUE)
    }

    /// The 128 bytes that Panthor puts in a ring to run a buffer and count it in `completion`.
    pub fn panthor_job(
        &mut self,
        architecture: u8,
        buffer: u64,
        size: u32,
        completion: u64,
    ) -> &mut Self {
        let address = register_count(architecture) - 4;
        let value = address + 2;
        let end = self.words.len() + 16;
        self.move32(value, 0)
            .fields(FLUSH_CACHE2, 0, value, 0, 0x233)
            .move64(address, buffer)
            .move32(value, size)
            .wait_slots(1)
            .call(address, value)
            .move64(address, completion)
            .move64(value, 1)
            .wait_slots(0xff)
            .sync_add(Width::Bits64, address, value, Defer::No)
            .fields(ERROR_BARRIER, 0, 0, 0, 0);
        self.words.resize(end, 0);
        self
    }
}

fn by_width(width: Width, narrow: u8, wide: u8) -> u8 {
    match width {
        Width::Bits32 => narrow,
        Width::Bits64 => wide,
    }
}

fn halves(high: u16, low: i16) -> u32 {
    (u32::from(high) << 16) | u32::from(low as u16)
}
