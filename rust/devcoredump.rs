// SPDX-License-Identifier: GPL-2.0

//! Handing a report to the kernel, which keeps it for user space to collect.
//!
//! C header: [`include/linux/devcoredump.h`](srctree/include/linux/devcoredump.h)

use super::bindings;
use core::ptr;
use kernel::device::Device;
use kernel::prelude::*;

/// Whether this kernel keeps reports at all.
pub const AVAILABLE: bool = cfg!(CONFIG_DEV_COREDUMP);

/// Offers `report` as `devcoredump/data` under `device`, unless an earlier one is still there.
///
/// The report does not pin the module. This waits for memory.
pub fn offer(device: &Device, report: &[u8]) -> Result {
    let mut copy = VVec::new();
    copy.extend_from_slice(report, GFP_KERNEL | __GFP_NOWARN)?;
    if copy.is_empty() {
        return Err(EINVAL);
    }
    let (data, length, _) = copy.into_raw_parts();
    // SAFETY: `Device` is a transparent `struct device`. `data` is `length` bytes from `vmalloc`,
    // which the call takes over.
    unsafe {
        bindings::dev_coredumpv(ptr::from_ref(device).cast_mut().cast(), data.cast(), length)
    };
    Ok(())
}

/// Removes the report under `device`, if there is one.
pub fn withdraw(device: &Device) {
    // SAFETY: `Device` is a transparent `struct device`.
    unsafe { bindings::dev_coredump_put(ptr::from_ref(device).cast_mut().cast()) };
}
