// SPDX-License-Identifier: GPL-2.0

//! Platform devices that another driver owns.

use super::bindings;
use core::ptr;
use kernel::{device, platform};

/// Returns the `struct device` of `node`.
pub(super) fn raw_device(node: &platform::Device) -> *mut bindings::device {
    // `Device` is transparent.
    ptr::from_ref::<device::Device>(node.as_ref())
        .cast_mut()
        .cast()
}
