// SPDX-License-Identifier: GPL-2.0

//! A failure of work that Mesa's OpenGL submits. Boot `--with graphics`.

use crate::opengl::Context;
use guest_support::model::{Incidents, PageFault};
use std::ffi::CStr;
use std::ops::Range;

/// A dispatch that has stored past the end of a storage buffer.
pub struct Overrun {
    /// The truth about the fault.
    pub fault: PageFault,
    /// Where the buffer is.
    pub buffer: Range<u64>,
    /// Keeps the buffer mapped.
    pub context: Context,
}

impl Overrun {
    /// A size that leaves a gap behind the buffer, since Mesa puts large ones at multiples of 2 MiB.
    pub const SIZE: u32 = (4 << 20) + (64 << 10);

    /// Stores `distance` past a buffer of `size` bytes that the program calls `label`, and waits
    /// for the fault.
    #[track_caller]
    pub fn play(label: &CStr, size: u32, distance: u32) -> Self {
        let (context, incidents) = (Context::open(), Incidents::from_now());
        context.store_in_new_buffer(label, size, size + distance);
        let fault = incidents.page_fault();
        let end = fault.address - u64::from(distance);
        Self {
            fault,
            buffer: end - u64::from(size)..end,
            context,
        }
    }
}
