// SPDX-License-Identifier: GPL-2.0

//! The running kernel's name and clocks.

use super::bindings;
use kernel::prelude::*;
use kernel::time::NSEC_PER_MSEC;

/// Returns what `uname -r` prints.
pub fn release() -> &'static CStr {
    // SAFETY: The release is a C string in a static, and never changes.
    unsafe { CStr::from_char_ptr(bindings::running_release()) }
}

/// Returns the seconds since 1970 began, in UTC.
pub fn unix_time() -> u64 {
    // SAFETY: This may be called at any time.
    let seconds = unsafe { bindings::ktime_get_real_seconds() };
    seconds.try_into().unwrap_or(0)
}

/// Returns the milliseconds since boot, without those spent in system suspend.
pub fn uptime_ms() -> u64 {
    // SAFETY: This may be called at any time.
    to_ms(unsafe { bindings::ktime_get() })
}

/// Converts a time on the clock of [`uptime_ms`].
pub(super) fn to_ms(time: bindings::ktime_t) -> u64 {
    (time / NSEC_PER_MSEC).try_into().unwrap_or(0)
}
