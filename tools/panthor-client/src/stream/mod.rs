// SPDX-License-Identifier: GPL-2.0

//! Assembles the command streams of Mali architectures 10 to 14.

mod assembler;
mod deed;
mod encoding;
mod exception;
mod operands;

pub use assembler::{Assembler, Defer};
pub use deed::{Access, Deed};
pub use encoding::{opcode, Directive};
pub use exception::Exception;
pub use operands::{Condition, HeapStep, RunKind, Width};

/// The number of 32-bit registers that a stream has on `architecture`.
pub const fn register_count(architecture: u8) -> u8 {
    if architecture >= 12 {
        128
    } else {
        96
    }
}
