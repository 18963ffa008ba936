// SPDX-License-Identifier: GPL-2.0

//! Platform devices that another driver owns.

use super::bindings;
use core::ptr;
use kernel::{device, platform};

/// Returns the `struct device` that `device` wraps.
pub(super) fn as_raw(device: &device::Device) -> *mut bindings::device {
    // `Device` is transparent.
    ptr::from_ref(device).cast_mut().cast()
}

/// Returns the `struct device` of `node`.
pub(super) fn raw_device(node: &platform::Device) -> *mut bindings::device {
    as_raw(node.as_ref())
}

/// Says whether `device` is a CSF Mali by the device tree's binding, which puts the registers first.
pub(super) fn follows_binding(device: &device::Device) -> bool {
    const COMPATIBLE: [&core::ffi::CStr; 2] = [c"arm,mali-valhall-csf", c"rockchip,rk3588-mali"];
    device.fwnode().is_some_and(|properties| {
        (COMPATIBLE.iter()).any(|name| {
            properties
                .property_match_string(c"compatible", name)
                .is_ok()
        })
    })
}
