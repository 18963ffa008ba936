// SPDX-License-Identifier: GPL-2.0

//! Physical memory, and page tables in it.

use csf_core::capture::page_table::{PhysicalMemory, Unreadable, PAGE_SIZE};
use std::collections::HashMap;

pub(crate) const TABLE: u64 = 3;
pub(crate) const PAGE: u64 = 3;
pub(crate) const BLOCK: u64 = 1;
pub(crate) const CACHED: u64 = 1 << 2;

#[derive(Default)]
pub(crate) struct Ram {
    pages: HashMap<u64, Vec<u8>>,
    pub(crate) reads: usize,
}

impl PhysicalMemory for Ram {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        self.reads += 1;
        let page = self.pages.get(&(address / PAGE_SIZE)).ok_or(Unreadable)?;
        // This panics if the read crosses a page.
        buffer.copy_from_slice(&page[(address % PAGE_SIZE) as usize..][..buffer.len()]);
        Ok(())
    }
}

impl Ram {
    pub(crate) fn write(&mut self, address: u64, bytes: &[u8]) {
        let page = self.pages.entry(address / PAGE_SIZE);
        let page = page.or_insert_with(|| vec![0; PAGE_SIZE as usize]);
        page[(address % PAGE_SIZE) as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Returns a new page of zeroes, which is not next to the last.
    pub(crate) fn page(&mut self) -> u64 {
        let address = 0x1_4000_0000 + 3 * PAGE_SIZE * self.pages.len() as u64;
        self.write(address, &[]);
        address
    }

    /// Puts `entry` for `address` at `level`, of 0 to 3, under the table `root` at level `top`.
    pub(crate) fn map(&mut self, (root, top): (u64, u32), address: u64, level: u32, entry: u64) {
        let slot = |table, level: u32| table + 8 * ((address >> (39 - 9 * level)) % 512);
        let table = (top..level).fold(root, |table, level| {
            let mut bytes = [0; 8];
            self.read(slot(table, level), &mut bytes).unwrap();
            let next = match u64::from_le_bytes(bytes) {
                0 => self.page(),
                entry => entry - TABLE,
            };
            self.write(slot(table, level), &(next | TABLE).to_le_bytes());
            next
        });
        self.write(slot(table, level), &entry.to_le_bytes());
    }
}
