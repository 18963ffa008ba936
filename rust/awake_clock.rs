// SPDX-License-Identifier: GPL-2.0

//! A clock that stands still while the system suspends, sleeps and resumes.
//!
//! The monotonic clock runs on while programs are frozen, and on many machines all through
//! suspend-to-idle.
//!
//! C header: [`include/linux/suspend.h`](srctree/include/linux/suspend.h)

use super::bindings;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Release};
use kernel::sync::Arc;
use kernel::time::Delta;
use kernel::types::Opaque;

/// Tells how long the system has been awake.
#[pin_data(PinnedDrop)]
pub struct AwakeClock {
    /// While the clock runs: how many nanoseconds it is behind the monotonic clock. While it stands
    /// still: the bitwise complement of its reading, which is negative.
    state: Atomic<i64>,
    #[pin]
    notifier: Opaque<bindings::notifier_block>,
}

// SAFETY: Any thread may unregister a notifier.
unsafe impl Send for AwakeClock {}
// SAFETY: A shared reference reaches only the atomic.
unsafe impl Sync for AwakeClock {}

fn monotonic() -> i64 {
    // SAFETY: This may be called at any time.
    unsafe { bindings::ktime_get() }
}

impl AwakeClock {
    /// Makes a running clock.
    pub fn new() -> Result<Arc<Self>> {
        let clock = pin_init!(Self {
            state: Atomic::new(0),
            notifier: Opaque::new(bindings::notifier_block {
                notifier_call: Some(Self::on_sleep_event),
                ..pin_init::zeroed()
            }),
        });
        let clock = Arc::pin_init(clock, GFP_KERNEL)?;
        // SAFETY: The block is pinned, and `drop` unregisters it.
        to_result(unsafe { bindings::register_pm_notifier(clock.notifier.get()) })?;
        Ok(clock)
    }

    /// Reads the clock.
    pub fn now(&self) -> Delta {
        loop {
            let state = self.state.load(Acquire);
            let nanos = if state < 0 {
                !state
            } else {
                monotonic() - state
            };
            // Workers are not frozen, so a whole suspend may have passed since `state` was read.
            if self.state.load(Acquire) == state {
                return Delta::from_nanos(nanos);
            }
        }
    }

    /// # Safety
    ///
    /// Called by the PM core, one event at a time, on the `notifier` of a `Self`.
    unsafe extern "C" fn on_sleep_event(
        notifier: *mut bindings::notifier_block,
        event: c_ulong,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: Unregistering waits for us.
        let this = unsafe { &*kernel::container_of!(Opaque::cast_from(notifier), Self, notifier) };
        let reading = this.now().as_nanos();
        let state = match event as u32 {
            bindings::PM_SUSPEND_PREPARE
            | bindings::PM_HIBERNATION_PREPARE
            | bindings::PM_RESTORE_PREPARE => !reading,
            _ => monotonic() - reading,
        };
        this.state.store(state, Release);
        bindings::NOTIFY_DONE as c_int
    }
}

#[pinned_drop]
impl PinnedDrop for AwakeClock {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The block is ours. Unregistering one that is not registered does nothing.
        unsafe { bindings::unregister_pm_notifier(self.notifier.get()) };
    }
}
