// SPDX-License-Identifier: GPL-2.0

//! What the KUnit suites need and safe code cannot do.

use super::fence::Fence;
use crate::kapi::bindings;
use crate::kapi::compat::{SpinLockIrq, THIS_MODULE};
use core::ptr::{self, NonNull};
use kernel::{
    prelude::*,
    static_lock_class,
    sync::{
        aref::ARef,
        atomic::{Atomic, Relaxed},
    },
};

/// The owner of a fence as an older driver makes it: with a 32-bit number and an external lock.
/// Dropping it signals the fence.
pub struct LegacyFence(ARef<Fence>);

#[repr(C)]
struct FenceAndLock {
    fence: bindings::dma_fence,
    lock: bindings::spinlock_t,
}

impl LegacyFence {
    const OPS: &'static bindings::dma_fence_ops = &bindings::dma_fence_ops {
        get_driver_name: Some(Self::name),
        get_timeline_name: Some(Self::name),
        ..pin_init::zeroed()
    };

    extern "C" fn name(_: *mut bindings::dma_fence) -> *const c_char {
        c"legacy".as_char_ptr()
    }

    /// Makes the fence `seqno` of `context`.
    pub fn new(context: u64, seqno: u32) -> Result<Self> {
        let raw = KBox::into_raw(KBox::<FenceAndLock>::new_uninit(GFP_KERNEL)?);
        let raw = raw.cast::<FenceAndLock>();
        let (name, class) = (c"legacy".as_char_ptr(), static_lock_class!().as_ptr());
        // SAFETY: `raw` is ours to fill. It comes from `kmalloc` and starts with the fence, as the
        // kernel's release expects, so the lock lives as long as the fence. The first reference
        // passes to the `ARef`.
        unsafe {
            let lock = &raw mut (*raw).lock;
            bindings::__spin_lock_init(lock, name, class);
            bindings::dma_fence_init(raw.cast(), Self::OPS, lock, context, seqno.into());
            Ok(Self(ARef::from_raw(NonNull::new_unchecked(raw.cast()))))
        }
    }

    /// Returns the view that others may share.
    pub fn as_fence(&self) -> &Fence {
        &self.0
    }
}

impl Drop for LegacyFence {
    fn drop(&mut self) {
        // SAFETY: The fence is valid, and ours to signal.
        unsafe { bindings::dma_fence_signal(self.0.as_raw()) }
    }
}

/// Returns how many references to `fence` there are.
pub fn references(fence: &Fence) -> i32 {
    // SAFETY: The fence is valid, and its counter is only accessed atomically.
    unsafe { Atomic::from_ptr(&raw mut (*fence.as_raw()).refcount.refcount.refs.counter) }
        .load(Relaxed)
}

/// Returns whether anyone holds the lock of `fence`.
pub fn is_locked(fence: &Fence) -> bool {
    // SAFETY: The lock is valid while the fence is, and always taken with interrupts off.
    let lock = unsafe { SpinLockIrq::from_raw(bindings::dma_fence_spinlock(fence.as_raw())) };
    lock.try_lock().is_none()
}

/// Returns whether the core has let go of the operations of `fence`, and so of their module.
pub fn is_detached(fence: &Fence) -> bool {
    // SAFETY: The fence is valid, and the core writes the pointer with one store.
    unsafe { ptr::read_volatile(&raw const (*fence.as_raw()).ops) }.is_null()
}

/// Returns whether lockdep has this thread in a signalling section. Call it with no spinlock held.
#[cfg(CONFIG_LOCKDEP)]
pub fn in_signalling_section() -> bool {
    // SAFETY: The section is ended at once, with its own cookie.
    unsafe {
        let nested = bindings::dma_fence_begin_signalling();
        bindings::dma_fence_end_signalling(nested);
        nested
    }
}

/// Returns the number of references to this module.
pub fn module_references() -> i32 {
    // SAFETY: The module is valid while its code runs.
    unsafe { bindings::module_refcount(THIS_MODULE) }
}

/// Runs `body` while the calling kernel thread has a signal pending.
pub fn with_signal_pending<T>(body: impl FnOnce() -> T) -> T {
    extern "C" fn never_called(_: c_int) {}
    let (signal, task) = (bindings::SIGUSR1 as c_int, current!().as_ptr());
    // SAFETY: The task is valid. A kernel thread runs no handler: having one only stops the signal
    // from being ignored.
    unsafe {
        bindings::kernel_sigaction(signal, Some(never_called));
        bindings::send_sig(signal, task, 1);
    }
    let result = body();
    // SAFETY: The task is the current one.
    unsafe { bindings::flush_signals(task) };
    result
}

/// Closes a descriptor of the calling kernel thread, and releases its file.
pub fn close(fd: u32) -> Result {
    // SAFETY: A kernel thread is in no system call, so it has borrowed no file with `fdget`.
    kernel::error::to_result(unsafe { bindings::close_fd(fd) })?;
    // SAFETY: The suites hold no lock that the release of a file takes.
    unsafe { bindings::flush_delayed_fput() };
    Ok(())
}
