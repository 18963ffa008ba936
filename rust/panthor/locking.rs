// SPDX-License-Identifier: GPL-2.0

//! Locks and lists that belong to C.

use super::bindings;
use core::iter;
use core::marker::PhantomData;
use kernel::prelude::*;
use kernel::types::ScopeGuard;

/// A lock is taken.
pub struct Busy;

/// Shows in the trace for how long the lock of this name is held.
struct TracedHold(&'static CStr);

impl TracedHold {
    fn begin(name: &'static CStr) -> Self {
        // SAFETY: `name` is a C string, which the event copies.
        unsafe { bindings::trace_panthor_lock_taken(name.as_char_ptr()) };
        Self(name)
    }
}

impl Drop for TracedHold {
    fn drop(&mut self) {
        // SAFETY: The name is a C string, which the event copies.
        unsafe { bindings::trace_panthor_lock_released(self.0.as_char_ptr()) };
    }
}

/// A mutex of C's that this thread holds.
pub(super) struct Held<'a> {
    mutex: *mut bindings::mutex,
    _traced: TracedHold,
    _owner: PhantomData<&'a ()>,
}

impl Held<'_> {
    /// # Safety
    ///
    /// `mutex` is initialised, and outlives the result.
    pub(super) unsafe fn try_lock(
        mutex: *mut bindings::mutex,
        name: &'static CStr,
    ) -> Result<Self, Busy> {
        // SAFETY: By the caller's promise.
        match unsafe { bindings::mutex_trylock(mutex) } {
            0 => Err(Busy),
            _ => Ok(Self {
                mutex,
                _traced: TracedHold::begin(name),
                _owner: PhantomData,
            }),
        }
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: This thread holds it, since `Self` is not `Send`.
        unsafe { bindings::mutex_unlock(self.mutex) };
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
pub(super) unsafe fn spin_lock(lock: *mut bindings::spinlock_t, name: &'static CStr) -> impl Drop {
    // SAFETY: By the caller's promise.
    unsafe { bindings::spin_lock(lock) };
    // SAFETY: It was locked above, on this thread.
    ScopeGuard::new_with_data(TracedHold::begin(name), move |_| unsafe {
        bindings::spin_unlock(lock)
    })
}

/// Holds `lock`, with interrupts off, until the result is dropped.
///
/// # Safety
///
/// `lock` is initialised and outlives the result, and interrupts are on.
pub(super) unsafe fn spin_lock_irq(lock: *mut bindings::spinlock_t) -> impl Drop {
    // SAFETY: By the caller's promise.
    unsafe { bindings::spin_lock_irq(lock) };
    // SAFETY: It was locked above, on this thread.
    ScopeGuard::new(move || unsafe { bindings::spin_unlock_irq(lock) })
}
