// SPDX-License-Identifier: GPL-2.0

//! The GPU's three interrupt blocks, and the one edge-triggered line that they share.

use std::fs::File;
use std::io::Write;

const RAW: u64 = 0x0;
pub(crate) const CLEAR: u64 = 0x4;
pub(crate) const MASK: u64 = 0x8;

#[derive(Default)]
pub(crate) struct Block {
    raw: u32,
    mask: u32,
    /// The pending bits for which the line has had an edge.
    announced: u32,
}

impl Block {
    pub(crate) fn raise(&mut self, bits: u32) {
        self.raw |= bits;
    }

    pub(crate) fn is_raised(&self, bits: u32) -> bool {
        self.raw & bits != 0
    }

    fn pending(&self) -> u32 {
        self.raw & self.mask
    }

    pub(crate) fn read(&self, register: u64) -> u32 {
        match register {
            RAW => self.raw,
            CLEAR => 0,
            MASK => self.mask,
            _ => self.pending(),
        }
    }

    pub(crate) fn write(&mut self, register: u64, value: u32) {
        match register {
            RAW => self.raise(value),
            CLEAR => self.raw &= !value,
            MASK => self.mask = value,
            _ => {}
        }
        self.announced &= self.pending();
    }
}

#[derive(Default)]
pub(crate) struct Interrupts {
    pub(crate) gpu: Block,
    pub(crate) job: Block,
    pub(crate) mmu: Block,
    pub(crate) eventfd: Option<File>,
    /// QEMU holds the line high until the guest's next access, and then says so.
    pub(crate) line_is_high: bool,
}

impl Interrupts {
    /// Makes an edge if something new is pending.
    pub(crate) fn deliver(&mut self) {
        let (Some(mut eventfd), false) = (self.eventfd.as_ref(), self.line_is_high) else {
            return;
        };
        for block in [&mut self.gpu, &mut self.job, &mut self.mmu] {
            self.line_is_high |= block.pending() != block.announced;
            block.announced = block.pending();
        }
        if self.line_is_high {
            // This fails only once QEMU is gone.
            let _ = eventfd.write_all(&1u64.to_ne_bytes());
        }
    }
}
