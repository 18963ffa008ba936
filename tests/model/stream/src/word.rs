// SPDX-License-Identifier: GPL-2.0

//! The fields of an instruction.

/// One instruction.
#[derive(Clone, Copy)]
pub(crate) struct Word(pub(crate) u64);

impl Word {
    pub(crate) fn bits(self, high: u32, low: u32) -> u64 {
        (self.0 << (63 - high)) >> (63 - high + low)
    }

    pub(crate) fn flag(self, bit: u32) -> bool {
        self.bits(bit, bit) != 0
    }

    pub(crate) fn opcode(self) -> u8 {
        self.bits(63, 56) as u8
    }

    pub(crate) fn destination(self) -> u8 {
        self.bits(55, 48) as u8
    }

    pub(crate) fn source_a(self) -> u8 {
        self.bits(47, 40) as u8
    }

    pub(crate) fn source_b(self) -> u8 {
        self.bits(39, 32) as u8
    }

    pub(crate) fn mask(self) -> u16 {
        self.bits(31, 16) as u16
    }

    pub(crate) fn offset(self) -> i64 {
        (self.0 as i16).into()
    }
}
