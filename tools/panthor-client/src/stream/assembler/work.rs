// SPDX-License-Identifier: GPL-2.0

//! The instructions for drawing, compute and the tiler heap, and the directives that make them fail.

use super::{halves, Assembler, Defer};
use crate::stream::opcode::*;
use crate::stream::{Deed, Directive, Exception, HeapStep, RunKind};

impl Assembler {
    /// SET_SB_ENTRY and RUN_COMPUTE: work that occupies `slot`.
    pub fn run_compute(&mut self, slot: u8) -> &mut Self {
        self.select_slot(slot).fields(RUN_COMPUTE, 0, 0, 0, 0)
    }

    /// Starts work of `kind` on the slot that was last selected.
    pub fn run(&mut self, architecture: u8, kind: RunKind) -> &mut Self {
        let opcode = match kind {
            RunKind::Dispatch => RUN_COMPUTE,
            RunKind::Draw if architecture >= 12 => RUN_IDVS2,
            RunKind::Draw => RUN_IDVS,
            RunKind::EndOfTiling => FINISH_TILING,
            RunKind::Fragment if architecture >= 14 => RUN_FRAGMENT2,
            RunKind::Fragment => RUN_FRAGMENT,
        };
        self.fields(opcode, 0, 0, 0, 0)
    }

    /// SET_SB_ENTRY: later work occupies `slot`.
    pub fn select_slot(&mut self, slot: u8) -> &mut Self {
        self.fields(SET_SB_ENTRY, 0, 0, 0, slot.into())
    }

    /// Says what the next work does, with the buffer at `buffer`.
    pub fn next_work(&mut self, deed: Deed, buffer: u64) -> &mut Self {
        self.move64(Self::ADDRESS, buffer)
            .directive(Directive::Work(deed))
    }

    /// Raises a recoverable fault.
    pub fn fault(&mut self, exception: Exception) -> &mut Self {
        self.move64(Self::VALUE, exception.info)
            .directive(Directive::FaultAs(exception.word()))
    }

    /// Raises a fatal fault.
    pub fn fatal(&mut self, exception: Exception) -> &mut Self {
        self.move64(Self::VALUE, exception.info)
            .directive(Directive::FatalAs(exception.word()))
    }

    /// HEAP_SET with a literal operand.
    pub fn set_heap(&mut self, context: u64) -> &mut Self {
        self.move64(Self::ADDRESS, context)
            .fields(HEAP_SET, 0, Self::ADDRESS, 0, 0)
    }

    /// HEAP_OPERATION or FINISH_FRAGMENT. [`HeapStep::PassDrawn`] frees the pass's chunks too.
    pub fn heap_step(&mut self, step: HeapStep, defer: Defer) -> &mut Self {
        let (slot, mask) = defer.fields();
        let (opcode, operation, counts) = match step {
            HeapStep::PassBegun => (HEAP_OPERATION, 0, 0),
            HeapStep::PassTiled => (HEAP_OPERATION, 1, 0),
            HeapStep::ChunksFreed => (FINISH_FRAGMENT, 0, 0),
            HeapStep::PassDrawn => (FINISH_FRAGMENT, 0, 1),
        };
        self.fields(opcode, slot, 0, operation, halves(mask, counts))
    }

    /// SET_EXCEPTION_HANDLER for a tiler that is out of memory. A `size` of 0 removes the handler.
    pub fn set_heap_handler(&mut self, address: u64, size: u32) -> &mut Self {
        self.operands(address, size.into()).fields(
            SET_EXCEPTION_HANDLER,
            0,
            Self::ADDRESS,
            Self::VALUE,
            2,
        )
    }
}
