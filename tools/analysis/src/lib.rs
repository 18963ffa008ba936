// SPDX-License-Identifier: GPL-2.0

//! The module's analysis code, built for the host from the same files.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

#[path = "../../../src/analysis/mod.rs"]
mod analysis;

pub use analysis::*;

mod heap {
    use crate::list::OutOfMemory;

    pub(crate) use alloc::vec::Vec;

    pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Result<(), OutOfMemory> {
        vec.try_reserve(1).map_err(|_| OutOfMemory)?;
        vec.push(item);
        Ok(())
    }
}
