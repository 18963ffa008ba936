// SPDX-License-Identifier: GPL-2.0

//! The bit fields of an instruction word. Which of them it has depends on its opcode.

#[derive(Clone, Copy)]
pub(super) struct Word(pub(super) u64);

macro_rules! fields {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $high:literal : $low:literal;)*) => {
        impl Word {$(
            $(#[$doc])*
            #[inline(always)]
            pub(super) fn $name(self) -> $type {
                ((self.0 << (63 - $high)) >> (63 - $high + $low)) as $type
            }
        )*}
    };
}

fields! {
    /// The register that is written, or the first of a load or a store.
    destination: u8 = 55:48;
    /// The left operand, the pair that holds an address, or the register that a branch tests.
    first_source: u8 = 47:40;
    /// The right operand, a sync instruction's argument, or a buffer's size.
    second_source: u8 = 39:32;
    immediate48: u64 = 47:0;
    immediate32: u32 = 31:0;
    /// Bytes for a load or a store, instructions for a branch.
    offset: i16 = 15:0;
    /// The registers of a load or a store, or the scoreboard slots to wait for.
    mask: u16 = 31:16;
    condition: u8 = 31:28;
    /// The scoreboard slot that a deferred operation holds.
    signal_slot: u8 = 51:48;
    /// From architecture 13 on, what is done with a constant in place of adding it.
    immediate_function: u8 = 39:32;
    /// From architecture 13 on, the function that is applied to two registers.
    register_function: u8 = 31:24;
    truth_table: u8 = 4:0;
    /// What SET_STATE sets.
    state: u8 = 39:32;
    /// If set, an update passes on the stream's error. If clear, a wait inherits the object's.
    error_flag: u8 = 0:0;
    /// Which of four pairs points to a dispatch's shader descriptor.
    program: u8 = 43:42;
    /// The scoreboard slot on which drawing and compute are counted.
    work_slot: u8 = 3:0;
    wait_mode: u8 = 33:33;
    defer_mode: u8 = 52:52;
}

/// The wait mode and the defer mode in which the slots come from the stream's state.
pub(super) const INDIRECT: u8 = 1;

/// The values of [`Word::state`] that matter here.
pub(super) const STATE_DEFERRED_SLOT: u8 = 2;
pub(super) const STATE_WAIT_MASK: u8 = 9;
