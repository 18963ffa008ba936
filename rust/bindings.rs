// SPDX-License-Identifier: GPL-2.0

//! The kernel's bindings, and ours for what those lack.

#![allow(
    clippy::all,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

pub use kernel::bindings::*;

include!(concat!(env!("MALI_CSF_SYNC_OBJ"), "/bindings_generated.rs"));
