// SPDX-License-Identifier: GPL-2.0

//! The top byte of an instruction word, by the names that Mesa gives them.

#![expect(missing_docs, reason = "the names are the documentation")]

pub const NOP: u8 = 0x00;
pub const MOVE48: u8 = 0x01;
pub const MOVE32: u8 = 0x02;
pub const WAIT: u8 = 0x03;
pub const RUN_COMPUTE: u8 = 0x04;
pub const RUN_TILING: u8 = 0x05;
pub const RUN_IDVS: u8 = 0x06;
pub const RUN_FRAGMENT: u8 = 0x07;
pub const RUN_FULLSCREEN: u8 = 0x08;
pub const FINISH_TILING: u8 = 0x09;
pub const FINISH_FRAGMENT: u8 = 0x0b;
pub const RUN_IDVS2: u8 = 0x0c;
pub const RUN_FRAGMENT2: u8 = 0x0e;
pub const ADD_IMM32: u8 = 0x10;
pub const ADD_IMM64: u8 = 0x11;
pub const ARITHMETIC32: u8 = 0x12;
pub const LOGIC_OP32: u8 = 0x13;
pub const LOAD_MULTIPLE: u8 = 0x14;
pub const STORE_MULTIPLE: u8 = 0x15;
pub const BRANCH: u8 = 0x16;
pub const SET_SB_ENTRY: u8 = 0x17;
pub const PROGRESS_WAIT: u8 = 0x18;
pub const SET_EXCEPTION_HANDLER: u8 = 0x19;
pub const NEXT_SB_ENTRY: u8 = 0x1a;
pub const SET_STATE: u8 = 0x1b;
pub const SET_STATE_IMM32: u8 = 0x1c;
pub const SHARED_SB_INC: u8 = 0x1e;
pub const SHARED_SB_DEC: u8 = 0x1f;
pub const CALL: u8 = 0x20;
pub const JUMP: u8 = 0x21;
pub const REQ_RESOURCE: u8 = 0x22;
pub const FLUSH_CACHE2: u8 = 0x24;
pub const SYNC_ADD32: u8 = 0x25;
pub const SYNC_SET32: u8 = 0x26;
pub const SYNC_WAIT32: u8 = 0x27;
pub const STORE_STATE: u8 = 0x28;
pub const PROT_REGION: u8 = 0x29;
pub const PROGRESS_STORE: u8 = 0x2a;
pub const PROGRESS_LOAD: u8 = 0x2b;
pub const RUN_COMPUTE_INDIRECT: u8 = 0x2c;
pub const ERROR_BARRIER: u8 = 0x2f;
pub const HEAP_SET: u8 = 0x30;
pub const HEAP_OPERATION: u8 = 0x31;
pub const TRACE_POINT: u8 = 0x32;
pub const SYNC_ADD64: u8 = 0x33;
pub const SYNC_SET64: u8 = 0x34;
pub const SYNC_WAIT64: u8 = 0x35;
pub const ARITHMETIC64: u8 = 0x39;

/// Returns the opcode of `word`.
#[inline(always)]
pub fn of(word: u64) -> u8 {
    (word >> 56) as u8
}
