// SPDX-License-Identifier: GPL-2.0

//! The module's analysis code, built for the host from the same files.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

#[path = "../../../src/analysis/mod.rs"]
mod analysis;

pub use analysis::*;

mod heap {
    use crate::collections::list::OutOfMemory;

    pub(crate) use alloc::boxed::Box;
    pub(crate) use alloc::vec::Vec;

    pub(crate) fn boxed<T>(item: T) -> Result<Box<T>, OutOfMemory> {
        Ok(Box::new(item))
    }

    pub(crate) fn boxed_array<T, const N: usize>(
        item: impl FnMut(usize) -> T,
    ) -> Result<Box<[T; N]>, OutOfMemory> {
        boxed(core::array::from_fn(item))
    }

    pub(crate) fn as_bytes_mut(words: &mut [u64]) -> &mut [u8] {
        bytemuck::cast_slice_mut(words)
    }

    pub(crate) fn filled<T: Copy>(item: T, len: usize) -> Result<Vec<T>, OutOfMemory> {
        let mut vec = Vec::new();
        reserve(&mut vec, len)?;
        vec.resize(len, item);
        Ok(vec)
    }

    pub(crate) fn reserve<T>(vec: &mut Vec<T>, more: usize) -> Result<(), OutOfMemory> {
        vec.try_reserve(more).map_err(|_| OutOfMemory)
    }

    pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Result<(), OutOfMemory> {
        reserve(vec, 1)?;
        vec.push(item);
        Ok(())
    }
}
