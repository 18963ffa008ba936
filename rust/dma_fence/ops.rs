// SPDX-License-Identifier: GPL-2.0

//! A driver's implementation of its fences, and how long it must live.

use crate::kapi::bindings;
use crate::kapi::compat::{rcu_barrier, synchronize_rcu, THIS_MODULE};
use core::ptr::NonNull;
use kernel::{
    alloc::Flags,
    container_of,
    prelude::*,
    sync::{
        aref::{ARef, AlwaysRefCounted},
        Refcount,
    },
    time::{Instant, Monotonic},
    types::Opaque,
};

/// The implementation of a context's fences. There is one value for each context.
///
/// The methods are called in any context, perhaps under a fence's lock, so they must not sleep,
/// signal a fence or arm a callback. Nor may the destructor sleep: it runs in an RCU callback,
/// after the context is gone and its last fence has signalled.
///
/// There is no `wait` or `release`. With the kernel's own, a signalled fence no longer refers to
/// this module, and may outlive it.
#[vtable]
pub trait FenceOps: Send + Sync + 'static {
    /// Returns the name of the driver.
    fn driver_name(&self) -> &CStr;

    /// Returns the name of the timeline.
    fn timeline_name(&self) -> &CStr;

    /// Called at most once for a fence, when someone first waits for it or adds a callback.
    fn enable_signaling(&self, _seqno: u64) {}

    /// Returns whether the work behind a fence has succeeded, though its owner has not said so.
    ///
    /// If so, the kernel signals the fence at once, and the owner's result is ignored. Only the
    /// oldest fence that is still owned is asked about.
    fn signaled(&self, _seqno: u64) -> bool {
        false
    }

    /// Takes a hint that someone would like a fence signalled by `deadline`.
    fn set_deadline(&self, _seqno: u64, _deadline: Instant<Monotonic>) {}
}

/// The [`FenceOps`] of a context, shared with its unsignalled fences.
///
/// # Invariants
///
/// It comes from a `KBox`, and holds a reference to the module while `refcount` is not zero.
/// It is freed one RCU grace period later, as the core calls operations under RCU alone.
pub(super) struct SharedOps<T: FenceOps> {
    refcount: Refcount,
    rcu: Opaque<bindings::callback_head>,
    pub(super) ops: T,
}

// SAFETY: `T` is `Send`, and `rcu` belongs to whoever drops the last reference.
unsafe impl<T: FenceOps> Send for SharedOps<T> {}

// SAFETY: `T` is `Sync`, and `rcu` is not used through a shared reference.
unsafe impl<T: FenceOps> Sync for SharedOps<T> {}

impl<T: FenceOps> SharedOps<T> {
    pub(super) fn new(ops: T, flags: Flags) -> Result<ARef<Self>> {
        let shared = Self {
            refcount: Refcount::new(1),
            rcu: Opaque::uninit(),
            ops,
        };
        let shared = KBox::new(shared, flags)?;
        // SAFETY: The module is valid while its code runs.
        if !unsafe { bindings::try_module_get(THIS_MODULE) } {
            return Err(ENODEV);
        }
        // INVARIANT: It comes from a `KBox`, and we took a reference to the module.
        // SAFETY: The count of one passes to the `ARef`.
        Ok(unsafe { ARef::from_raw(NonNull::from(KBox::leak(shared))) })
    }

    /// # Safety
    ///
    /// Only for RCU to call, on the head that `dec_ref` queued.
    unsafe extern "C" fn free(head: *mut bindings::callback_head) {
        // SAFETY: `head` is the field of a `Self` from a `KBox`, which nobody can reach any more.
        drop(unsafe {
            KBox::from_raw(container_of!(Opaque::cast_from(head), Self, rcu).cast_mut())
        });
    }
}

// SAFETY: It is freed only after `refcount` has reached zero.
unsafe impl<T: FenceOps> AlwaysRefCounted for SharedOps<T> {
    fn inc_ref(&self) {
        self.refcount.inc();
    }

    unsafe fn dec_ref(this: NonNull<Self>) {
        let this = this.as_ptr();
        // SAFETY: The caller owns a reference.
        if !unsafe { &(*this).refcount }.dec_and_test() {
            return;
        }
        // SAFETY: That was the last reference, so `rcu` is ours, and so is the reference to the
        // module. Queueing comes first, so that `quiesce` finds the callback and waits for it.
        unsafe {
            bindings::call_rcu(Opaque::cast_into(&raw const (*this).rcu), Some(Self::free));
            bindings::module_put(THIS_MODULE);
        }
    }
}

/// Waits until the fence core can no longer run this module's code. Sleeps.
///
/// The module's exit must call this, after its last context and callback have been dropped.
/// Fences that others still hold are signalled by then, and stay valid.
pub fn quiesce() {
    // Wait for operations and handlers that began before the last signal.
    synchronize_rcu();
    // Wait for the destructors of the `FenceOps`, which run in RCU callbacks.
    rcu_barrier();
}
