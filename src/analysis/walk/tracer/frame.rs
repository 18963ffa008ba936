// SPDX-License-Identifier: GPL-2.0

//! Where in which buffer the tracer is.

use crate::analysis::capture::isa::INSTRUCTION_SIZE;

/// The most calls that may be open at once. A Mali-G610 allows one fewer.
pub const MAX_CALL_DEPTH: usize = 8;

/// How a buffer was entered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EnteredBy {
    /// The ring, whose positions are byte counts.
    Ring,
    Call,
    /// A jump that only some paths took. The buffer below stays open for the others.
    Jump,
}

/// A buffer that is being run.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub(super) entry: EnteredBy,
    pub(super) start: u64,
    pub(super) pc: u64,
    pub(super) end: u64,
}

impl Frame {
    pub(super) fn ring(start: u64, insert: u64) -> Self {
        Self {
            entry: EnteredBy::Ring,
            start,
            pc: start,
            end: insert - insert % INSTRUCTION_SIZE,
        }
    }
}

/// The positions in the current buffer whose instructions are in the piece of code at hand.
#[derive(Clone, Copy, Default)]
pub(super) struct Window {
    pub(super) start: u64,
    pub(super) end: u64,
    /// The position of the piece's first instruction.
    pub(super) origin: u64,
}
