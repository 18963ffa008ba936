// SPDX-License-Identifier: GPL-2.0

//! The command stream instructions of architectures 10 to 14, as far as synchronisation needs them.

mod arithmetic;
pub mod opcode;

pub use arithmetic::Arithmetic;

use crate::analysis::snapshot::{SyncOp, Width};
use core::fmt;
use opcode::*;

/// The size of every instruction, in bytes.
pub const INSTRUCTION_SIZE: u64 = 8;

/// Architectures from 11 on keep the slot that an indirectly deferred operation holds, and the mask
/// of those that it waits for, in the stream's state. These two are decoded as further registers.
pub const DEFERRED_SLOT: u8 = 128;
/// See [`DEFERRED_SLOT`].
pub const WAIT_MASK: u8 = 129;

/// A GPU architecture whose instructions are known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Architecture(u8);

/// The major number of an architecture whose instructions are not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnknownArchitecture(pub u8);

impl fmt::Display for UnknownArchitecture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "architecture {} is not supported, only 10 to 14", self.0)
    }
}

impl core::error::Error for UnknownArchitecture {}

impl Architecture {
    /// The first architecture with command streams, that of the Mali-G610.
    pub const V10: Self = Self(10);

    /// Looks up a major number.
    pub fn new(major: u8) -> Result<Self, UnknownArchitecture> {
        match major {
            10..=14 => Ok(Self(major)),
            _ => Err(UnknownArchitecture(major)),
        }
    }

    /// Looks up the architecture that the GPU_ID register names.
    pub fn from_gpu_id(gpu_id: u32) -> Result<Self, UnknownArchitecture> {
        Self::new((gpu_id >> 28) as u8)
    }

    /// Returns the major number.
    pub fn major(self) -> u8 {
        self.0
    }

    /// Returns how many 32-bit registers the drivers use.
    pub fn registers(self) -> u8 {
        match self.0 {
            ..=11 => 96,
            _ => 128,
        }
    }
}

/// What an instruction means for registers, memory, control flow and sync objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instruction {
    /// Affects none of them.
    Other,
    /// Is not known, so it may have changed any register.
    Unknown,
    /// Sets a register or a pair.
    Move {
        /// The size of the destination.
        width: Width,
        /// The destination.
        to: u8,
        /// The value, or `None` if it comes from the hardware's state.
        value: Option<u64>,
    },
    /// Sets a register or a pair to a function of two operands.
    Calculate {
        /// The size of the operands and of the result.
        width: Width,
        /// The function.
        arithmetic: Arithmetic,
        /// The destination.
        to: u8,
        /// The register that holds the first operand.
        left: u8,
        /// The second operand.
        right: Operand,
    },
    /// Reads registers from memory.
    Load(Transfer),
    /// Writes to memory.
    Store(Transfer),
    /// Skips instructions if a register compares with zero in a certain way.
    Branch {
        /// The comparison.
        condition: Condition,
        /// The register.
        tested: u8,
        /// How many instructions after this one to skip; -1 repeats the branch itself.
        skip: i16,
    },
    /// Runs a buffer, then carries on.
    Call(Buffer),
    /// Runs a buffer in place of the rest of this one.
    Jump(Buffer),
    /// Stalls until these scoreboard slots are empty.
    Drain(u16),
    /// Stalls until the slots of [`WAIT_MASK`] are empty.
    DrainIndirect,
    /// Waits for or updates a sync object.
    Sync(SyncInstruction),
    /// Ends a job, and the stream's error state.
    ErrorBarrier,
}

/// The second operand of [`Instruction::Calculate`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// A register or a pair.
    Register(u8),
    /// A constant.
    Immediate(u64),
}

/// The operands of a load or a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The first register.
    pub first: u8,
    /// Selects registers, counted from `first`.
    pub mask: u16,
    /// The pair that holds the base address.
    pub base: u8,
    /// Bytes to add to the base.
    pub offset: i16,
}

impl Transfer {
    /// Returns the selected registers. Their words lie side by side, whatever holes the mask has.
    pub fn registers(self) -> impl Iterator<Item = u8> {
        let mut rest = self.mask;
        core::iter::from_fn(move || {
            let index = (rest != 0).then_some(rest.trailing_zeros() as u8)?;
            rest &= rest - 1;
            Some(self.first.saturating_add(index))
        })
    }

    /// Returns how many bytes of memory it covers.
    pub fn size(self) -> u64 {
        4 * u64::from(self.mask.count_ones())
    }
}

/// The operands of a call or a jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffer {
    /// The pair that holds its address.
    pub address: u8,
    /// The register that holds its size in bytes.
    pub size: u8,
}

/// The fields of a sync instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncInstruction {
    /// The comparison or update.
    pub op: SyncOp,
    /// The object's size.
    pub width: Width,
    /// The pair that holds the object's address.
    pub address: u8,
    /// The register or pair that holds the argument.
    pub argument: u8,
    /// Whether the stream carries on before it is done.
    pub deferral: Deferral,
    /// A wait takes over the object's error, or an update passes the stream's on.
    pub propagates_error: bool,
}

/// When an update is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deferral {
    /// Before the next instruction.
    None,
    /// Once some scoreboard slots are empty.
    Direct {
        /// The mask of those slots.
        awaits: u16,
        /// The slot that it holds until then.
        slot: u8,
    },
    /// The same, with [`WAIT_MASK`] and [`DEFERRED_SLOT`].
    Indirect,
}

/// The comparison of a branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition(u8);

impl Condition {
    /// Returns whether the branch is taken whatever its register holds.
    pub fn is_always(self) -> bool {
        self.holds(None) == Some(true)
    }

    /// Returns whether the branch is taken, if that follows from what is known of its register.
    pub fn holds(self, tested: Option<i32>) -> Option<bool> {
        Some(match self.0 {
            0 => tested? <= 0,
            1 => tested? > 0,
            2 => tested? == 0,
            3 => tested? != 0,
            4 => tested? < 0,
            5 => tested? >= 0,
            6 => true,
            _ => return None,
        })
    }
}

/// Names the condition of a sync wait, in an instruction or in the firmware's status.
pub fn wait_condition(code: u32) -> SyncOp {
    match code {
        0 => SyncOp::WaitLe,
        1 => SyncOp::WaitGt,
        5 => SyncOp::WaitGe,
        _ => SyncOp::WaitUnknown,
    }
}

impl Instruction {
    /// Decodes an instruction word.
    pub fn decode(word: u64, architecture: Architecture) -> Self {
        Self::decode_as(opcode::of(word), word, architecture)
    }

    /// Decodes a word that has this `opcode`. With a constant, all other cases are compiled away.
    #[inline(always)]
    pub fn decode_as(opcode: u8, word: u64, architecture: Architecture) -> Self {
        use Width::{Bits32, Bits64};

        let [d, a, b] = [(word >> 48) as u8, (word >> 40) as u8, (word >> 32) as u8];
        let version = architecture.major();
        let low = word as u32;
        let (mask, offset) = ((low >> 16) as u16, low as i16);
        let flag = |bit: u32| word & (1 << bit) != 0;

        let set = |width, value| Self::Move {
            width,
            to: d,
            value,
        };
        let calculate = |width, function: Option<(Arithmetic, Operand)>| match function {
            Some((arithmetic, right)) => Self::Calculate {
                width,
                arithmetic,
                to: d,
                left: a,
                right,
            },
            None => set(width, None),
        };
        let variant = |field: u8| if version >= 13 { field } else { 0 };
        let immediate = |width| calculate(width, Arithmetic::with_immediate(variant(b), low));
        let register = |width| {
            let function = Arithmetic::with_register(variant((low >> 24) as u8));
            calculate(width, function.map(|f| (f, Operand::Register(b))))
        };
        let transfer = |mask| Transfer {
            first: d,
            mask,
            base: a,
            offset,
        };
        let buffer = Buffer {
            address: a,
            size: b,
        };
        let sync = |op, width, deferral, propagates_error| {
            Self::Sync(SyncInstruction {
                op,
                width,
                address: a,
                argument: b,
                deferral,
                propagates_error,
            })
        };
        let wait = |width| sync(wait_condition(low >> 28), width, Deferral::None, !flag(0));
        let update = |op, width| {
            let deferral = match (version >= 11 && flag(52), mask) {
                (true, _) => Deferral::Indirect,
                (false, 0) => Deferral::None,
                (false, awaits) => Deferral::Direct {
                    awaits,
                    slot: d & 0xf,
                },
            };
            sync(op, width, deferral, flag(0))
        };
        let state = || match b {
            2 => Some(DEFERRED_SLOT),
            9 => Some(WAIT_MASK),
            _ => None,
        };

        match (opcode, version) {
            (MOVE48, _) => set(Bits64, Some(word & (u64::MAX >> 16))),
            (MOVE32, _) => set(Bits32, Some(low.into())),
            (WAIT, 11..) if flag(33) => Self::DrainIndirect,
            (WAIT, _) => Self::Drain(mask),
            (ADD_IMM32, _) => immediate(Bits32),
            (ADD_IMM64, _) => immediate(Bits64),
            (ARITHMETIC32, _) => register(Bits32),
            (LOGIC_OP32, 11..) => {
                calculate(Bits32, Some((Arithmetic::logic(low), Operand::Register(b))))
            }
            (LOAD_MULTIPLE, _) => Self::Load(transfer(mask)),
            (STORE_MULTIPLE, _) => Self::Store(transfer(mask)),
            (BRANCH, _) => Self::Branch {
                condition: Condition((low >> 28) as u8),
                tested: a,
                skip: offset,
            },
            (NEXT_SB_ENTRY, 11..) => set(Bits32, None),
            (SET_STATE, 11..) => state().map_or(Self::Other, |to| Self::Calculate {
                width: Bits32,
                arithmetic: Arithmetic::Add,
                to,
                left: a,
                right: Operand::Immediate(0),
            }),
            (SET_STATE_IMM32, 11..) => state().map_or(Self::Other, |to| Self::Move {
                width: Bits32,
                to,
                value: Some(low.into()),
            }),
            (CALL, _) => Self::Call(buffer),
            (JUMP, _) => Self::Jump(buffer),
            (SYNC_ADD32, _) => update(SyncOp::Add, Bits32),
            (SYNC_SET32, _) => update(SyncOp::Set, Bits32),
            (SYNC_WAIT32, _) => wait(Bits32),
            (STORE_STATE, _) => Self::Store(transfer(0b11)),
            (PROGRESS_LOAD, ..=13) => set(Bits64, None),
            (ERROR_BARRIER, _) => Self::ErrorBarrier,
            (SYNC_ADD64, _) => update(SyncOp::Add, Bits64),
            (SYNC_SET64, _) => update(SyncOp::Set, Bits64),
            (SYNC_WAIT64, _) => wait(Bits64),
            (ARITHMETIC64, 13..) => register(Bits64),
            _ if leaves_registers_alone(opcode, version) => Self::Other,
            _ => Self::Unknown,
        }
    }
}

#[inline(always)]
fn leaves_registers_alone(opcode: u8, version: u8) -> bool {
    match opcode {
        NOP | RUN_COMPUTE | RUN_COMPUTE_INDIRECT | RUN_FULLSCREEN => true,
        FINISH_TILING | FINISH_FRAGMENT | HEAP_SET | HEAP_OPERATION | TRACE_POINT => true,
        SET_SB_ENTRY | SET_EXCEPTION_HANDLER | REQ_RESOURCE | FLUSH_CACHE2 | PROT_REGION => true,
        RUN_TILING => version == 10,
        RUN_IDVS => version <= 11,
        RUN_FRAGMENT | PROGRESS_WAIT | PROGRESS_STORE => version <= 13,
        SHARED_SB_INC | SHARED_SB_DEC => version >= 11,
        RUN_IDVS2 => version >= 12,
        RUN_FRAGMENT2 => version >= 14,
        _ => false,
    }
}
