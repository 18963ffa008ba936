// SPDX-License-Identifier: GPL-2.0

//! The guest's physical memory.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use vm_memory::{AtomicAccess, Bytes, FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

/// The ranges that QEMU has shared, each with its guest address.
#[derive(Default)]
pub(crate) struct Ram(Vec<(u64, MmapRegion)>);

impl Ram {
    pub(crate) fn map(&mut self, address: u64, size: u64, file: File, at: u64) -> io::Result<()> {
        let region = MmapRegion::from_file(FileOffset::new(file, at), size as usize);
        self.0.push((address, region.map_err(io::Error::other)?));
        Ok(())
    }

    pub(crate) fn unmap(&mut self, address: u64, size: u64) {
        let gone = address..address.saturating_add(size);
        self.0.retain(|(start, _)| !gone.contains(start));
    }

    fn slice(&self, address: u64, size: usize) -> Option<VolatileSlice<'_>> {
        self.0.iter().find_map(|(start, region)| {
            let offset = address.checked_sub(*start)?;
            region.get_slice(offset as usize, size).ok()
        })
    }

    pub(crate) fn load<T: AtomicAccess>(&self, address: u64) -> Option<T> {
        self.slice(address, size_of::<T>())?.load(0, SeqCst).ok()
    }

    pub(crate) fn store<T: AtomicAccess>(&self, address: u64, value: T) -> Option<()> {
        let slice = self.slice(address, size_of::<T>())?;
        slice.store(value, 0, SeqCst).ok()
    }
}

#[cfg(test)]
impl Ram {
    /// Zeroed memory from address 0 on.
    pub(crate) fn anonymous(size: usize) -> Self {
        Self(vec![(0, MmapRegion::new(size).unwrap())])
    }
}
