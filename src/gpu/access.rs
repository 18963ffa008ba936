// SPDX-License-Identifier: GPL-2.0

//! The real memory and registers behind the walk's traits.

use crate::analysis::capture::firmware::{self, Mmio, Slot};
use crate::analysis::capture::page_table::{PhysicalMemory, Unreadable};
use crate::analysis::collections::list::List;
use crate::kapi::gpu::{Awake, BoundGpu};
use crate::kapi::ram;
use kernel::prelude::*;

/// The memory that the GPU's page tables point to.
pub(super) struct Ram {
    /// Behind an IOMMU, the tables' addresses would lead to the wrong memory.
    addressable: bool,
}

impl Ram {
    pub(super) fn of(gpu: &BoundGpu) -> Self {
        Self {
            addressable: gpu.addresses_are_physical(),
        }
    }
}

impl PhysicalMemory for Ram {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        let done = self.addressable && ram::read(address, buffer).is_ok();
        done.then_some(()).ok_or(Unreadable)
    }
}

impl Mmio for Awake<'_> {
    fn read(&mut self, offset: usize) -> Option<u32> {
        Awake::read(self, offset).ok()
    }
}

/// Returns the slots that hold a group, or `only` that one. A stopped firmware has none.
pub(super) fn read_slots(
    gpu: &BoundGpu,
    registers: &mut Awake<'_>,
    only: Option<u8>,
) -> Result<List<Slot>> {
    match firmware::read_slots(registers, &mut Ram::of(gpu), only) {
        Ok(slots) => Ok(slots),
        Err(firmware::Error::McuStopped) => Ok(List::new()),
        Err(firmware::Error::OutOfMemory) => Err(ENOMEM),
        Err(firmware::Error::Unreadable | firmware::Error::Malformed) => Err(EIO),
    }
}
