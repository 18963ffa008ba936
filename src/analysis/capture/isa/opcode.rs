// SPDX-License-Identifier: GPL-2.0

//! The top byte of an instruction word, by names that follow Mesa's.

#![expect(missing_docs, reason = "the names are the documentation")]

macro_rules! opcodes {
    ($($name:ident = $value:literal,)*) => {
        $(pub const $name: u8 = $value;)*

        /// Returns the name of `opcode`.
        pub fn name(opcode: u8) -> Option<&'static str> {
            match opcode {
                $($name => Some(stringify!($name)),)*
                _ => None,
            }
        }
    };
}

opcodes! {
    NOP = 0x00,
    MOVE48 = 0x01,
    MOVE32 = 0x02,
    WAIT = 0x03,
    RUN_COMPUTE = 0x04,
    RUN_TILING = 0x05,
    RUN_IDVS = 0x06,
    RUN_FRAGMENT = 0x07,
    RUN_FULLSCREEN = 0x08,
    FINISH_TILING = 0x09,
    FINISH_FRAGMENT = 0x0b,
    RUN_IDVS2 = 0x0c,
    RUN_FRAGMENT2 = 0x0e,
    ADD_IMM32 = 0x10,
    ADD_IMM64 = 0x11,
    ARITHMETIC32 = 0x12,
    LOGIC_OP32 = 0x13,
    LOAD_MULTIPLE = 0x14,
    STORE_MULTIPLE = 0x15,
    BRANCH = 0x16,
    SET_SB_ENTRY = 0x17,
    PROGRESS_WAIT = 0x18,
    SET_EXCEPTION_HANDLER = 0x19,
    NEXT_SB_ENTRY = 0x1a,
    SET_STATE = 0x1b,
    SET_STATE_IMM32 = 0x1c,
    SHARED_SB_INC = 0x1e,
    SHARED_SB_DEC = 0x1f,
    CALL = 0x20,
    JUMP = 0x21,
    REQ_RESOURCE = 0x22,
    FLUSH_CACHE2 = 0x24,
    SYNC_ADD32 = 0x25,
    SYNC_SET32 = 0x26,
    SYNC_WAIT32 = 0x27,
    STORE_STATE = 0x28,
    PROT_REGION = 0x29,
    PROGRESS_STORE = 0x2a,
    PROGRESS_LOAD = 0x2b,
    RUN_COMPUTE_INDIRECT = 0x2c,
    ERROR_BARRIER = 0x2f,
    HEAP_SET = 0x30,
    HEAP_OPERATION = 0x31,
    TRACE_POINT = 0x32,
    SYNC_ADD64 = 0x33,
    SYNC_SET64 = 0x34,
    SYNC_WAIT64 = 0x35,
    ARITHMETIC64 = 0x39,
}

/// Returns the opcode of `word`.
#[inline(always)]
pub fn of(word: u64) -> u8 {
    (word >> 56) as u8
}
