// SPDX-License-Identifier: GPL-2.0

//! The heap behind the collections of `analysis`. `None` means that there is no memory.
//!
//! Snapshots are taken on the way to a fence's signal, and under locks that are on that way, so
//! they may not wait for memory reclaim.

use crate::kapi::allocator::Paged;
use core::convert::Infallible;
use kernel::alloc::flags::{GFP_KERNEL, GFP_NOWAIT, __GFP_NOWARN};
use kernel::init::InPlaceInit;
use kernel::transmute::AsBytes;

pub(crate) use kernel::alloc::KBox as Box;
pub(crate) use kernel::sync::Arc;

pub(crate) type Vec<T> = kernel::alloc::Vec<T, Paged>;

pub(crate) fn boxed<T>(item: T) -> Option<Box<T>> {
    Box::new(item, GFP_NOWAIT | __GFP_NOWARN).ok()
}

pub(crate) fn shared<T>(item: T) -> Option<Arc<T>> {
    Arc::new(item, GFP_NOWAIT | __GFP_NOWARN).ok()
}

pub(crate) fn boxed_array<T, const N: usize>(item: impl FnMut(usize) -> T) -> Option<Box<[T; N]>> {
    let array = pin_init::init_array_from_fn::<_, N, T, Infallible>(item);
    Box::init(array, GFP_NOWAIT | __GFP_NOWARN).ok()
}

pub(crate) fn as_bytes_mut(words: &mut [u64]) -> &mut [u8] {
    words.as_bytes_mut()
}

pub(crate) fn filled<T: Copy>(item: T, len: usize) -> Option<Vec<T>> {
    Vec::from_elem(item, len, GFP_NOWAIT | __GFP_NOWARN).ok()
}

pub(crate) fn with_capacity_waiting<T>(capacity: usize) -> Option<Vec<T>> {
    Vec::with_capacity(capacity, GFP_KERNEL).ok()
}

#[cold]
pub(crate) fn reserve<T>(vec: &mut Vec<T>, more: usize) -> Option<()> {
    vec.reserve(more, GFP_NOWAIT | __GFP_NOWARN).ok()
}

#[inline(always)]
pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Option<()> {
    if vec.len() == vec.capacity() {
        reserve(vec, 1)?;
    }
    vec.push_within_capacity(item).ok()
}
