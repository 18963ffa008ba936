// SPDX-License-Identifier: GPL-2.0

//! All that differs in the `kernel` crate between the supported series of Linux.
//!
//! Each item is the crate's own where that has it. `compat.mk` finds out, and sets a `lacks_` cfg.

use super::bindings;
use core::borrow::Borrow;
use kernel::io::{self, Io};
use kernel::prelude::*;
use kernel::sync::barrier;
use kernel::time::Delta;

#[cfg(not(lacks_errnos))]
pub use kernel::error::code::{ECANCELED, ENOBUFS, ENODATA, EOPNOTSUPP};
#[cfg(not(lacks_poll_box))]
pub use kernel::sync::poll::PollCondVarBox;
#[cfg(not(lacks_rcu_barrier))]
pub use kernel::sync::rcu::{rcu_barrier, synchronize_rcu};
#[cfg(not(lacks_irq_lock))]
pub use kernel::sync::{SpinLockIrq, SpinLockIrqGuard};
#[cfg(all(kunit, not(lacks_default_queue)))]
pub use kernel::workqueue::system_dfl;

#[cfg(lacks_errnos)]
pub use errnos::*;
#[cfg(lacks_irq_lock)]
pub use irq_lock::{SpinLockIrq, SpinLockIrqGuard};
#[cfg(all(kunit, lacks_default_queue))]
pub use kernel::workqueue::system_unbound as system_dfl;
#[cfg(lacks_poll_box)]
pub use poll_box::PollCondVarBox;
#[cfg(lacks_rcu_barrier)]
pub use rcu::{rcu_barrier, synchronize_rcu};

/// This module. An older crate has no constant for it.
pub(super) const THIS_MODULE: *mut bindings::module = {
    #[allow(improper_ctypes)] // Only its address is taken.
    extern "C" {
        static __this_module: kernel::types::Opaque<bindings::module>;
    }
    kernel::types::Opaque::cast_into(&raw const __this_module)
};

/// Calls `$declare!` with the type that a module parameter has if it is a flag.
#[cfg(not(lacks_bool_parameters))]
#[macro_export]
macro_rules! with_flag_type {
    ($declare:ident) => {
        $declare!(bool, false);
    };
}

/// Calls `$declare!` with the type that a module parameter has if it is a flag.
#[cfg(lacks_bool_parameters)]
#[macro_export]
macro_rules! with_flag_type {
    ($declare:ident) => {
        $declare!(u8, 0);
    };
}

/// Takes the `value()` of a module parameter, which an older crate only lends.
pub fn parameter<T: Copy>(value: impl Borrow<T>) -> T {
    *value.borrow()
}

/// Takes the `value()` of a module parameter that is a flag.
#[cfg(not(lacks_bool_parameters))]
pub fn flag(value: impl Borrow<bool>) -> bool {
    parameter(value)
}

/// Takes the `value()` of a module parameter that is a flag.
#[cfg(lacks_bool_parameters)]
pub fn flag(value: impl Borrow<u8>) -> bool {
    parameter(value) != 0
}

/// Returns `delta` in milliseconds, rounded up.
pub fn millis_ceil(delta: Delta) -> i64 {
    #[cfg(not(lacks_millis_ceil))]
    return delta.as_millis_ceil();
    #[cfg(lacks_millis_ceil)]
    return delta.as_millis() + i64::from(delta.as_nanos() % 1_000_000 > 0);
}

/// Orders reads against other CPUs.
pub fn smp_rmb() {
    #[cfg(not(lacks_barrier_kinds))]
    barrier::smp_mb(barrier::Read);
    #[cfg(lacks_barrier_kinds)]
    barrier::smp_rmb();
}

/// Orders all accesses against other CPUs.
pub fn smp_mb() {
    #[cfg(not(lacks_barrier_kinds))]
    barrier::smp_mb(barrier::Full);
    #[cfg(lacks_barrier_kinds)]
    barrier::smp_mb();
}

/// Orders all accesses against devices too.
pub(super) fn mb() {
    #[cfg(not(lacks_barrier_kinds))]
    barrier::mb(barrier::Full);
    #[cfg(lacks_barrier_kinds)]
    // SAFETY: A barrier asks nothing of its caller.
    unsafe {
        bindings::compat_mb()
    };
}

/// The address and the size of a mapping of registers.
#[cfg(not(lacks_io_region))]
pub(super) type MmioRaw = io::MmioRaw<io::Region>;
#[cfg(lacks_io_region)]
pub(super) type MmioRaw = io::MmioRaw;

pub(super) fn mmio_raw(address: usize, size: usize) -> Result<MmioRaw> {
    #[cfg(not(lacks_io_region))]
    return MmioRaw::new_region(address, size);
    #[cfg(lacks_io_region)]
    return MmioRaw::new(address, size);
}

/// # Safety
///
/// The registers are mapped, and may be read.
pub(super) unsafe fn read32(raw: &MmioRaw, offset: usize) -> Result<u32> {
    #[cfg(not(lacks_io_region))]
    let raw = *raw;
    // SAFETY: By the caller's promise.
    unsafe { io::Mmio::from_raw(raw) }.try_read32(offset)
}

#[cfg(lacks_errnos)]
mod errnos {
    use super::bindings;
    use kernel::error::Error;

    const fn errno(number: u32) -> Error {
        // SAFETY: An `Error` has one field, a negative errno, and this only compiles if it has that
        // field's size. The crate's own constructor is not `const`.
        unsafe { core::mem::transmute(-(number as i32)) }
    }

    /// The operation was cancelled.
    pub const ECANCELED: Error = errno(bindings::ECANCELED);
    /// There is no buffer space.
    pub const ENOBUFS: Error = errno(bindings::ENOBUFS);
    /// There is no data.
    pub const ENODATA: Error = errno(bindings::ENODATA);
    /// The operation is not supported.
    pub const EOPNOTSUPP: Error = errno(bindings::EOPNOTSUPP);
}

#[cfg(lacks_irq_lock)]
mod irq_lock {
    use super::bindings;
    use kernel::prelude::*;
    use kernel::sync::lock::{spinlock::SpinLockBackend, Backend, Guard, Lock};

    /// A spinlock that keeps interrupts off. Drop nested guards in the reverse order of their making.
    pub type SpinLockIrq<T> = Lock<T, IrqSave>;

    /// Its guard.
    pub type SpinLockIrqGuard<'a, T> = Guard<'a, T, IrqSave>;

    /// Its backend.
    pub struct IrqSave;

    // SAFETY: The kernel's spinlock gives mutual exclusion, and `relock` goes through `lock`.
    unsafe impl Backend for IrqSave {
        type State = bindings::spinlock_t;
        type GuardState = c_ulong;

        unsafe fn init(
            lock: *mut Self::State,
            name: *const c_char,
            key: *mut bindings::lock_class_key,
        ) {
            // SAFETY: The caller's promise is the same for both backends.
            unsafe { SpinLockBackend::init(lock, name, key) }
        }

        unsafe fn lock(lock: *mut Self::State) -> c_ulong {
            // SAFETY: The caller has initialised the lock.
            unsafe { bindings::compat_lock_irqsave(lock) }
        }

        unsafe fn try_lock(lock: *mut Self::State) -> Option<c_ulong> {
            let mut flags = 0;
            // SAFETY: The caller has initialised the lock.
            unsafe { bindings::compat_trylock_irqsave(lock, &mut flags) }.then_some(flags)
        }

        unsafe fn unlock(lock: *mut Self::State, flags: &c_ulong) {
            // SAFETY: The caller holds the lock, and these are the flags from when it took it.
            unsafe { bindings::compat_unlock_irqrestore(lock, *flags) }
        }

        unsafe fn assert_is_held(lock: *mut Self::State) {
            // SAFETY: The caller's promise is the same for both backends.
            unsafe { SpinLockBackend::assert_is_held(lock) }
        }
    }
}

#[cfg(lacks_poll_box)]
mod poll_box {
    use kernel::prelude::*;
    use kernel::sync::{poll::PollCondVar, LockClassKey};

    /// A [`PollCondVar`] on the heap. Dropping it waits for an RCU grace period.
    pub struct PollCondVarBox(Pin<KBox<PollCondVar>>);

    impl PollCondVarBox {
        /// Creates one.
        pub fn new(name: &'static CStr, key: Pin<&'static LockClassKey>) -> Result<Self> {
            KBox::pin_init(PollCondVar::new(name, key), GFP_KERNEL).map(Self)
        }
    }

    impl core::ops::Deref for PollCondVarBox {
        type Target = PollCondVar;

        fn deref(&self) -> &PollCondVar {
            &self.0
        }
    }
}

#[cfg(lacks_rcu_barrier)]
mod rcu {
    use super::bindings;

    /// Waits for an RCU grace period.
    pub fn synchronize_rcu() {
        // SAFETY: Any task that may sleep may call it.
        unsafe { bindings::synchronize_rcu() }
    }

    /// Waits for the RCU callbacks that are queued.
    pub fn rcu_barrier() {
        // SAFETY: Any task that may sleep may call it.
        unsafe { bindings::compat_rcu_barrier() }
    }
}
