// SPDX-License-Identifier: GPL-2.0

//! The GPU's queues.

use crate::analysis::snapshot::Snapshot;
use crate::deadline::Deadline;
use crate::device::Device;
use crate::scope::Scope;
use kernel::prelude::*;

#[pin_data]
pub(crate) struct Gpu {}

impl Gpu {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {})
    }

    pub(crate) fn id(&self) -> Option<u32> {
        None
    }

    pub(crate) fn snapshot(&self, _: &Device, _: Scope, _: Deadline, _: &mut Snapshot) -> Result {
        Ok(())
    }
}
