// SPDX-License-Identifier: GPL-2.0

//! The real memory and registers behind the walk's traits.

use crate::analysis::capture::firmware::{self, Mmio, Slot};
use crate::analysis::capture::page_table::{PageTable, PhysicalMemory, Unreadable};
use crate::analysis::collections::list::List;
use crate::kapi::gpu::{Awake, BoundGpu};
use crate::kapi::ram;
use crate::observe::error::{Error, Result};

/// The memory that the GPU's page tables point to.
pub(super) struct Ram<'a>(&'a BoundGpu);

impl<'a> Ram<'a> {
    pub(super) fn of(gpu: &'a BoundGpu) -> Self {
        Self(gpu)
    }

    /// Returns where `table` has the GPU's `address` in the CPU's terms.
    pub(super) fn locate(mut self, table: PageTable, address: u64) -> Option<u64> {
        self.0.physical(table.physical(&mut self, address).ok()?)
    }
}

impl PhysicalMemory for Ram<'_> {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        let physical = self.0.physical(address).ok_or(Unreadable)?;
        ram::read(physical, buffer).map_err(|_| Unreadable)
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
        Err(firmware::Error::OutOfMemory) => Err(Error::OutOfMemory),
        Err(firmware::Error::Unreadable | firmware::Error::Malformed) => Err(Error::Unreadable),
    }
}
