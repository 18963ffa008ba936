// SPDX-License-Identifier: GPL-2.0

//! Locks and lists that belong to C.

use super::bindings;
use core::iter;
use core::marker::PhantomData;
use kernel::types::ScopeGuard;

/// A lock is taken.
pub struct Busy;

/// A mutex of C's that this thread holds.
pub(super) struct Held<'a>(*mut bindings::mutex, PhantomData<&'a ()>);

impl Held<'_> {
    /// # Safety
    ///
    /// `mutex` is initialised, and outlives the result.
    pub(super) unsafe fn try_lock(mutex: *mut bindings::mutex) -> Result<Self, Busy> {
        // SAFETY: By the caller's promise.
        match unsafe { bindings::mutex_trylock(mutex) } {
            0 => Err(Busy),
            _ => Ok(Self(mutex, PhantomData)),
        }
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: This thread holds it, since `Self` is not `Send`.
        unsafe { bindings::mutex_unlock(self.0) };
    }
}

/// Iterates over the nodes of the list at `head`.
///
/// # Safety
///
/// No node leaves the list or is freed while the iterator is used.
pub(super) unsafe fn nodes(
    head: *mut bindings::list_head,
) -> impl Iterator<Item = *mut bindings::list_head> {
    let next = |node: &*mut bindings::list_head| {
        // SAFETY: By the caller's promise.
        Some(unsafe { (&raw const (**node).next).read_volatile() })
    };
    iter::successors(Some(head), next)
        .skip(1)
        .take_while(move |&node| node != head)
}

/// Holds `lock` until the result is dropped.
///
/// # Safety
///
/// `lock` is initialised, is never taken in an interrupt, and outlives the result.
pub(super) unsafe fn spin_lock(lock: *mut bindings::spinlock_t) -> impl Drop {
    // SAFETY: By the caller's promise.
    unsafe { bindings::spin_lock(lock) };
    // SAFETY: It was locked above, on this thread.
    ScopeGuard::new(move || unsafe { bindings::spin_unlock(lock) })
}
