// SPDX-License-Identifier: GPL-2.0

//! What an instruction means, once it has been decoded.

use super::arithmetic::{Arithmetic, Operand};
use crate::analysis::snapshot::work::WorkKind;
use crate::analysis::snapshot::{SyncOp, Width};

/// The size of every instruction, in bytes.
pub const INSTRUCTION_SIZE: u64 = 8;

/// From architecture 11 on, a stream's state says which scoreboard slot an indirectly deferred
/// operation holds, and which slots it waits for. The decoder treats these two values as extra
/// registers, numbered `DEFERRED_SLOT` and [`WAIT_MASK`].
pub const DEFERRED_SLOT: u8 = 128;
/// See [`DEFERRED_SLOT`].
pub const WAIT_MASK: u8 = 129;

/// What an instruction means for registers, memory, control flow, work and sync objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Instruction {
    /// Has no effect that the walk follows.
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
    /// Starts work in the background, or says on which scoreboard slot that is counted.
    Work(WorkInstruction),
}

/// An instruction about the work of the shader cores and the tiler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WorkInstruction {
    /// Starts work.
    Run {
        /// What kind.
        kind: WorkKind,
        /// The pair that points to the descriptor of its compute or vertex shader.
        program: Option<u8>,
    },
    /// Ends the draws of a pass.
    FinishTiling,
    /// Gives back the tiler memory of a pass, once that is drawn. It occupies a slot until then.
    FinishFragment,
    /// Selects the scoreboard slot on which later work is counted.
    UseSlot(u8),
    /// Lets the hardware select that slot, and puts the slot's number in this register.
    UseNextSlot(u8),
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
    /// Like `Direct`, with the slots taken from [`WAIT_MASK`] and [`DEFERRED_SLOT`].
    Indirect,
}

/// The comparison of a branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition(pub(super) u8);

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
