// SPDX-License-Identifier: GPL-2.0

//! The command stream instructions of architectures 10 to 14, as far as the walk needs them.
//!
//! A command stream is a small processor with 32-bit registers, of which an even one and the next
//! form a 64-bit *pair*. Its instructions set up and start the work of the shader cores, which then
//! goes on in the background and is counted in one of the stream's *scoreboard* slots. An update of a
//! sync object can be *deferred* until some of those slots are empty, while the stream carries on.

mod architecture;
mod arithmetic;
mod decode;
mod instruction;
pub mod opcode;
mod word;

pub use architecture::{Architecture, UnknownArchitecture};
pub use arithmetic::{Arithmetic, Operand};
pub use instruction::{
    wait_condition, Buffer, Condition, Deferral, Instruction, SyncInstruction, Transfer,
    WorkInstruction, DEFERRED_SLOT, INSTRUCTION_SIZE, WAIT_MASK,
};
