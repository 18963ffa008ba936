// SPDX-License-Identifier: GPL-2.0

//! Panthor's private structures, as bindgen reads them from the kernel's source.

#![allow(
    clippy::all,
    dead_code,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub
)]

use crate::kapi::bindings::*;

include!(concat!(env!("MALI_CSF_SYNC_OBJ"), "/panthor_generated.rs"));
