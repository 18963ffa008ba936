// SPDX-License-Identifier: GPL-2.0

//! The encoding of an instruction.

use super::Deed;

/// The opcodes, bits 63:56, named as in Mesa's description of the instruction set.
#[expect(missing_docs, reason = "the names are the documentation")]
pub mod opcode {
    pub const NOP: u8 = 0x00;
    pub const MOVE48: u8 = 0x01;
    pub const MOVE32: u8 = 0x02;
    pub const WAIT: u8 = 0x03;
    pub const RUN_COMPUTE: u8 = 0x04;
    pub const RUN_TILING: u8 = 0x05;
    pub const RUN_IDVS: u8 = 0x06;
    pub const RUN_FRAGMENT: u8 = 0x07;
    pub const RUN_FULLSCREEN: u8 = 0x08;
    pub const FINISH_TILING: u8 = 0x09;
    pub const FINISH_FRAGMENT: u8 = 0x0b;
    pub const RUN_IDVS2: u8 = 0x0c;
    pub const RUN_FRAGMENT2: u8 = 0x0e;
    pub const ADD_IMM32: u8 = 0x10;
    pub const ADD_IMM64: u8 = 0x11;
    pub const ARITHMETIC32: u8 = 0x12;
    pub const LOGIC_OP32: u8 = 0x13;
    pub const LOAD_MULTIPLE: u8 = 0x14;
    pub const STORE_MULTIPLE: u8 = 0x15;
    pub const BRANCH: u8 = 0x16;
    pub const SET_SB_ENTRY: u8 = 0x17;
    pub const PROGRESS_WAIT: u8 = 0x18;
    pub const SET_EXCEPTION_HANDLER: u8 = 0x19;
    pub const NEXT_SB_ENTRY: u8 = 0x1a;
    pub const SET_STATE: u8 = 0x1b;
    pub const SET_STATE_IMM32: u8 = 0x1c;
    pub const SHARED_SB_INC: u8 = 0x1e;
    pub const SHARED_SB_DEC: u8 = 0x1f;
    pub const CALL: u8 = 0x20;
    pub const JUMP: u8 = 0x21;
    pub const REQ_RESOURCE: u8 = 0x22;
    pub const FLUSH_CACHE2: u8 = 0x24;
    pub const SYNC_ADD32: u8 = 0x25;
    pub const SYNC_SET32: u8 = 0x26;
    pub const SYNC_WAIT32: u8 = 0x27;
    pub const STORE_STATE: u8 = 0x28;
    pub const PROT_REGION: u8 = 0x29;
    pub const PROGRESS_STORE: u8 = 0x2a;
    pub const PROGRESS_LOAD: u8 = 0x2b;
    pub const RUN_COMPUTE_INDIRECT: u8 = 0x2c;
    pub const ERROR_BARRIER: u8 = 0x2f;
    pub const HEAP_SET: u8 = 0x30;
    pub const HEAP_OPERATION: u8 = 0x31;
    pub const TRACE_POINT: u8 = 0x32;
    pub const SYNC_ADD64: u8 = 0x33;
    pub const SYNC_SET64: u8 = 0x34;
    pub const SYNC_WAIT64: u8 = 0x35;
    pub const ARITHMETIC64: u8 = 0x39;
    pub const ENOP: u8 = 0x80;
}

/// An order to the executor, carried by a NOP. To hardware, and to the module, it is only a NOP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Directive {
    /// Stay here, busy, for this many milliseconds.
    TakeTime(u32),
    /// Stay here, busy, until released.
    Stall,
    /// Fault, and carry on in the error state until the next ERROR_BARRIER.
    Fault,
    /// Fault for good.
    Fatal,
    /// Like `Fault`, with this type and data. The info word is in pair
    /// [`VALUE`](super::Assembler::VALUE).
    FaultAs(u32),
    /// Like `Fatal`, with the same.
    FatalAs(u32),
    /// The next work that the stream starts does this. Its buffer's address is in pair
    /// [`ADDRESS`](super::Assembler::ADDRESS).
    Work(Deed),
}

impl Directive {
    const TAG: u64 = 0xd1ec;

    pub(crate) fn encode(self) -> u64 {
        let (kind, argument) = match self {
            Self::TakeTime(milliseconds) => (0, milliseconds),
            Self::Stall => (1, 0),
            Self::Fault => (2, 0),
            Self::Fatal => (3, 0),
            Self::FaultAs(word) => (4, word),
            Self::FatalAs(word) => (5, word),
            Self::Work(deed) => (6, deed.encode()),
        };
        (Self::TAG << 40) | (kind << 32) | u64::from(argument)
    }

    /// The directive that the instruction `word` carries, if any.
    pub fn decode(word: u64) -> Option<Self> {
        match (word >> 40, (word >> 32) as u8) {
            (Self::TAG, 0) => Some(Self::TakeTime(word as u32)),
            (Self::TAG, 1) => Some(Self::Stall),
            (Self::TAG, 2) => Some(Self::Fault),
            (Self::TAG, 3) => Some(Self::Fatal),
            (Self::TAG, 4) => Some(Self::FaultAs(word as u32)),
            (Self::TAG, 5) => Some(Self::FatalAs(word as u32)),
            (Self::TAG, 6) => Deed::decode(word as u32).map(Self::Work),
            _ => None,
        }
    }
}
