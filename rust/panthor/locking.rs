// SPDX-License-Identifier: GPL-2.0

//! Locks and lists that belong to C.

use crate::kapi::bindings;
use crate::kapi::compat::{SpinLockIrq, SpinLockIrqGuard};
use core::iter;
use kernel::prelude::*;
use kernel::sync::{Mutex, MutexGuard, SpinLock, SpinLockGuard};

/// A lock is taken.
pub struct Busy;

/// A lock's guard, with trace events that show for how long it is held.
pub(super) struct Traced<G> {
    // First, so that the time covers the unlocking.
    _guard: G,
    _span: TraceSpan,
}

pub(super) type TracedSpinLockGuard<'a> = Traced<SpinLockGuard<'a, ()>>;
pub(super) type TracedMutexGuard<'a> = Traced<MutexGuard<'a, ()>>;

impl<G> Traced<G> {
    fn new(guard: G, name: &'static CStr) -> Self {
        // SAFETY: `name` is a C string, which the event copies.
        unsafe { bindings::trace_panthor_lock_taken(name.as_char_ptr()) };
        Self {
            _guard: guard,
            _span: TraceSpan(name),
        }
    }
}

/// Emits the closing event for the lock of this name when it is dropped.
struct TraceSpan(&'static CStr);

impl Drop for TraceSpan {
    fn drop(&mut self) {
        // SAFETY: The name is a C string, which the event copies.
        unsafe { bindings::trace_panthor_lock_released(self.0.as_char_ptr()) };
    }
}

/// Holds `mutex` until the result is dropped, unless someone else does.
///
/// # Safety
///
/// `mutex` is initialised, and lives for `'a`.
pub(super) unsafe fn try_lock<'a>(
    mutex: *mut bindings::mutex,
    name: &'static CStr,
) -> Result<TracedMutexGuard<'a>, Busy> {
    // SAFETY: By the caller's promise.
    let guard = unsafe { Mutex::from_raw(mutex) }.try_lock().ok_or(Busy)?;
    Ok(Traced::new(guard, name))
}

/// Holds `lock` until the result is dropped.
///
/// # Safety
///
/// `lock` is initialised, is never taken in an interrupt, and lives for `'a`.
pub(super) unsafe fn spin_lock<'a>(
    lock: *mut bindings::spinlock_t,
    name: &'static CStr,
) -> TracedSpinLockGuard<'a> {
    // SAFETY: By the caller's promise.
    Traced::new(unsafe { SpinLock::from_raw(lock) }.lock(), name)
}

/// Holds `lock`, with interrupts off, until the result is dropped.
///
/// # Safety
///
/// `lock` is initialised, and lives for `'a`.
pub(super) unsafe fn spin_lock_irq<'a>(
    lock: *mut bindings::spinlock_t,
) -> SpinLockIrqGuard<'a, ()> {
    // SAFETY: By the caller's promise.
    unsafe { SpinLockIrq::from_raw(lock) }.lock()
}

/// Returns the first entry of `array` whose index is at least `from`.
///
/// # Safety
///
/// `array` is initialised, and has no index above `u32::MAX`.
pub(super) unsafe fn first_entry<T>(
    array: *mut bindings::xarray,
    from: u32,
) -> Option<(u32, *mut T)> {
    let mut index = from as c_ulong;
    // SAFETY: By the caller's promise.
    let entry = unsafe { bindings::xa_find(array, &mut index, c_ulong::MAX, bindings::XA_PRESENT) };
    (!entry.is_null()).then_some((index as u32, entry.cast()))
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
