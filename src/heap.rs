// SPDX-License-Identifier: GPL-2.0

//! The heap behind [`List`](crate::analysis::collections::list::List).
//!
//! Snapshots are taken on the way to a fence's signal, and under locks that are on that way, so
//! they may not wait for memory reclaim.

use crate::analysis::collections::list::OutOfMemory;
use crate::kapi::allocator::Paged;
use core::convert::Infallible;
use kernel::alloc::flags::{GFP_NOWAIT, __GFP_NOWARN};
use kernel::init::InPlaceInit;
use kernel::transmute::AsBytes;

pub(crate) use kernel::alloc::KBox as Box;

pub(crate) type Vec<T> = kernel::alloc::Vec<T, Paged>;

pub(crate) fn boxed<T>(item: T) -> Result<Box<T>, OutOfMemory> {
    Box::new(item, GFP_NOWAIT | __GFP_NOWARN).map_err(|_| OutOfMemory)
}

pub(crate) fn boxed_array<T, const N: usize>(
    item: impl FnMut(usize) -> T,
) -> Result<Box<[T; N]>, OutOfMemory> {
    let array = pin_init::init_array_from_fn::<_, N, T, Infallible>(item);
    Box::init(array, GFP_NOWAIT | __GFP_NOWARN).map_err(|_| OutOfMemory)
}

pub(crate) fn as_bytes_mut(words: &mut [u64]) -> &mut [u8] {
    words.as_bytes_mut()
}

pub(crate) fn filled<T: Copy>(item: T, len: usize) -> Result<Vec<T>, OutOfMemory> {
    Vec::from_elem(item, len, GFP_NOWAIT | __GFP_NOWARN).map_err(|_| OutOfMemory)
}

#[cold]
pub(crate) fn reserve<T>(vec: &mut Vec<T>, more: usize) -> Result<(), OutOfMemory> {
    vec.reserve(more, GFP_NOWAIT | __GFP_NOWARN)
        .map_err(|_| OutOfMemory)
}

#[inline(always)]
pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Result<(), OutOfMemory> {
    if vec.len() == vec.capacity() {
        reserve(vec, 1)?;
    }
    vec.push_within_capacity(item).map_err(|_| OutOfMemory)
}
