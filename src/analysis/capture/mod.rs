// SPDX-License-Identifier: GPL-2.0

//! Decodes what the GPU holds: its page tables, its firmware's interface, and its instructions.

pub mod firmware;
pub mod handshake;
pub mod input;
pub mod isa;
pub mod page_table;
pub mod stream_block;
