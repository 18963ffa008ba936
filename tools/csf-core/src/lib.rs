// SPDX-License-Identifier: GPL-2.0

//! The module's analysis code, built for the host from the same files.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

#[path = "../../../src/analysis/mod.rs"]
mod analysis;
#[path = "../../../src/observe/mod.rs"]
pub mod observe;

pub use analysis::*;

mod heap {
    pub(crate) use alloc::boxed::Box;
    pub(crate) use alloc::sync::Arc;
    pub(crate) use alloc::vec::Vec;

    pub(crate) fn boxed<T>(item: T) -> Option<Box<T>> {
        Some(Box::new(item))
    }

    pub(crate) fn shared<T>(item: T) -> Option<Arc<T>> {
        Some(Arc::new(item))
    }

    pub(crate) fn boxed_array<T, const N: usize>(
        item: impl FnMut(usize) -> T,
    ) -> Option<Box<[T; N]>> {
        boxed(core::array::from_fn(item))
    }

    pub(crate) fn as_bytes_mut(words: &mut [u64]) -> &mut [u8] {
        bytemuck::cast_slice_mut(words)
    }

    pub(crate) fn filled<T: Copy>(item: T, len: usize) -> Option<Vec<T>> {
        let mut vec = Vec::new();
        reserve(&mut vec, len)?;
        vec.resize(len, item);
        Some(vec)
    }

    pub(crate) fn with_capacity_waiting<T>(capacity: usize) -> Option<Vec<T>> {
        Some(Vec::with_capacity(capacity))
    }

    pub(crate) fn reserve<T>(vec: &mut Vec<T>, more: usize) -> Option<()> {
        vec.try_reserve(more).ok()
    }

    pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Option<()> {
        reserve(vec, 1)?;
        vec.push(item);
        Some(())
    }
}
