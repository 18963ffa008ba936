// SPDX-License-Identifier: GPL-2.0

//! The names of a queue's fences.

use crate::analysis::snapshot::{self, name::Name};
use crate::device::fences;
use crate::kapi::dma_fence::{Fence, FenceOps};
use core::fmt::Write;
use kernel::prelude::*;
use kernel::str::NullTerminatedFormatter;

/// The implementation of one queue's fences.
pub(super) struct Timeline {
    /// The timeline's name, with room for the largest numbers and a NUL.
    name: [u8; 56],
}

impl Timeline {
    /// Names the timeline as kbase does, for device 0.
    pub(super) fn new(pid: u32, context: u32, fence_context: u64) -> Result<Self> {
        let mut name = [0; _];
        let mut text = NullTerminatedFormatter::new(&mut name).ok_or(EINVAL)?;
        write!(text, "0-{pid}_{context}-{fence_context}-kcpu")?;
        Ok(Self { name })
    }

    /// Describes a fence of this timeline. The names are ours, since the kernel gives only
    /// placeholders for a signalled fence.
    pub(super) fn describe(&self, fence: &Fence) -> snapshot::Fence {
        let driver = Name::new(self.driver_name().to_bytes());
        fences::describe(fence, driver, Name::new(self.timeline_name().to_bytes()))
    }
}

#[vtable]
impl FenceOps for Timeline {
    fn driver_name(&self) -> &CStr {
        snapshot::Fence::KCPU_DRIVER
    }

    fn timeline_name(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.name).unwrap_or_default()
    }
}
