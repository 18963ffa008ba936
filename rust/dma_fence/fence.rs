// SPDX-License-Identifier: GPL-2.0

//! The view of a fence that everyone shares.

use crate::kapi::bindings;
use crate::kapi::compat::smp_rmb;
use core::{mem, ptr::NonNull};
use kernel::{
    prelude::*,
    sync::aref::{ARef, AlwaysRefCounted},
    time::{Instant, Monotonic},
    types::Opaque,
};

/// A reference-counted `struct dma_fence` of any driver. Two are equal if they are one object.
///
/// # Invariants
///
/// The fence is initialised, and its reference count is not zero.
#[repr(transparent)]
pub struct Fence(Opaque<bindings::dma_fence>);

// SAFETY: Any thread may drop a reference to a fence, the last one included.
unsafe impl Send for Fence {}

// SAFETY: The fence core synchronises all that `&Fence` can reach.
unsafe impl Sync for Fence {}

// SAFETY: A fence lives until its reference count reaches zero.
unsafe impl AlwaysRefCounted for Fence {
    #[inline]
    fn inc_ref(&self) {
        // SAFETY: The count is not zero, by the type's invariant.
        unsafe { bindings::dma_fence_get(self.as_raw()) }
    }

    #[inline]
    unsafe fn dec_ref(fence: NonNull<Self>) {
        // SAFETY: The caller gives up a reference that it owns.
        unsafe { bindings::dma_fence_put(fence.as_ptr().cast()) }
    }
}

/// The state of a [`Fence`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FenceStatus {
    /// Not signalled yet.
    Pending,
    /// Signalled without an error.
    Signaled,
    /// Signalled with an error.
    Failed(Error),
}

/// Two fences have no order, because they belong to different contexts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DifferentContexts;

impl From<DifferentContexts> for Error {
    fn from(_: DifferentContexts) -> Self {
        EINVAL
    }
}

impl Fence {
    /// Borrows a fence from C.
    ///
    /// # Safety
    ///
    /// `fence` must be initialised, and someone must hold a reference to it for all of `'a`.
    ///
    /// Some drivers free a fence's external lock once the fence has signalled. Such a fence, and
    /// any reference taken from it, must not be waited for, given a callback, put in a container,
    /// exported, or have its signalling enabled.
    #[inline]
    pub unsafe fn from_raw<'a>(fence: *mut bindings::dma_fence) -> &'a Self {
        // SAFETY: `Fence` is transparent, and the caller vouches for its invariants.
        unsafe { &*fence.cast() }
    }

    /// Takes over a reference from C, where null means none.
    ///
    /// # Safety
    ///
    /// `fence` must be null, or an initialised fence of which the caller gives up a reference.
    pub(in crate::kapi) unsafe fn adopt(fence: *mut bindings::dma_fence) -> Option<ARef<Self>> {
        // SAFETY: `Fence` is transparent, and the caller's reference passes to the `ARef`.
        NonNull::new(fence).map(|fence| unsafe { ARef::from_raw(fence.cast()) })
    }

    /// Returns a new reference, for C to take over.
    pub(super) fn to_raw_owned(&self) -> *mut bindings::dma_fence {
        ARef::into_raw(ARef::from(self)).as_ptr().cast()
    }

    /// Returns the C structure.
    #[inline]
    pub fn as_raw(&self) -> *mut bindings::dma_fence {
        self.0.get()
    }

    /// Returns the kernel's shared fence that is always signalled.
    pub fn stub() -> ARef<Self> {
        // SAFETY: `dma_fence_get_stub` returns a new reference to a static fence.
        unsafe {
            ARef::from_raw(NonNull::new_unchecked(
                bindings::dma_fence_get_stub().cast(),
            ))
        }
    }

    /// Returns the number of the fence's context.
    #[inline]
    pub fn context(&self) -> u64 {
        // SAFETY: The field is constant once the fence is initialised.
        unsafe { (*self.as_raw()).context }
    }

    /// Returns the fence's sequence number in its context.
    #[inline]
    pub fn seqno(&self) -> u64 {
        // SAFETY: The field is constant once the fence is initialised.
        unsafe { (*self.as_raw()).seqno }
    }

    /// Returns whether the fence has signalled.
    ///
    /// This asks the fence's driver, so it may signal the fence and run its callbacks. Some drivers
    /// never signal a fence that is only polled: see [`Self::enable_signaling`].
    #[inline]
    pub fn is_signaled(&self) -> bool {
        // SAFETY: The fence is valid, by the type's invariant.
        unsafe { bindings::dma_fence_is_signaled(self.as_raw()) }
    }

    /// Returns the fence's state, asking as [`Self::is_signaled`] does.
    ///
    /// An array or a chain may not show the error of a member: see [`Self::deep_status`].
    pub fn status(&self) -> FenceStatus {
        // `dma_fence_get_status` would lock a signalled fence, whose driver may have freed the
        // lock by then.
        if !self.is_signaled() {
            return FenceStatus::Pending;
        }
        // Pairs with the fully ordered setting of the signalled bit.
        smp_rmb();
        // SAFETY: The signalled bit was seen, and the barrier orders the read after it.
        match unsafe { self.result() } {
            Ok(()) => FenceStatus::Signaled,
            Err(error) => FenceStatus::Failed(error),
        }
    }

    /// Returns what the fence was signalled with.
    ///
    /// # Safety
    ///
    /// The call must be ordered after the setting of the fence's signalled bit.
    pub(super) unsafe fn result(&self) -> Result {
        // SAFETY: The field is constant once the fence has signalled.
        kernel::error::to_result(unsafe { (*self.as_raw()).error })
    }

    /// Returns when the fence signalled, or `None` if it has not.
    pub fn timestamp(&self) -> Option<Instant<Monotonic>> {
        // SAFETY: The fence has signalled, and we hold a reference.
        let read = || unsafe { bindings::dma_fence_timestamp(self.as_raw()) };
        self.is_signaled().then(read).map(to_instant)
    }

    /// Makes the driver signal the fence without being asked again.
    ///
    /// Waiting and arming a callback both imply this.
    pub fn enable_signaling(&self) {
        // SAFETY: The fence is valid, by the type's invariant.
        unsafe { bindings::fence_enable_signaling(self.as_raw()) }
    }

    /// Hints to the driver that someone would like the fence signalled by `deadline`.
    pub fn set_deadline(&self, deadline: Instant<Monotonic>) {
        // SAFETY: `Instant` is a transparent `ktime_t`.
        let deadline = unsafe { mem::transmute::<Instant<Monotonic>, bindings::ktime_t>(deadline) };
        // SAFETY: The fence is valid, by the type's invariant.
        unsafe { bindings::dma_fence_set_deadline(self.as_raw(), deadline) }
    }

    /// Returns whether this fence comes after `other`, allowing for 32-bit numbers that wrap.
    pub fn is_later(&self, other: &Self) -> Result<bool, DifferentContexts> {
        if self.context() != other.context() {
            return Err(DifferentContexts);
        }
        // SAFETY: Both fences are valid, and of one context.
        Ok(unsafe { bindings::dma_fence_is_later(self.as_raw(), other.as_raw()) })
    }

    /// Returns the later of two fences, or `None` if both have signalled.
    pub fn later<'a>(&'a self, other: &'a Self) -> Result<Option<&'a Self>, DifferentContexts> {
        let later = if self.is_later(other)? { self } else { other };
        Ok((!later.is_signaled()).then_some(later))
    }
}

impl PartialEq for Fence {
    fn eq(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }
}

impl Eq for Fence {}

/// Converts a time on the monotonic clock, which the `kernel` crate does only for itself.
pub(super) fn to_instant(time: bindings::ktime_t) -> Instant<Monotonic> {
    // SAFETY: `Instant` is a transparent `ktime_t` that is not negative.
    unsafe { mem::transmute::<bindings::ktime_t, Instant<Monotonic>>(time.max(0)) }
}
