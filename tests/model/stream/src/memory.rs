// SPDX-License-Identifier: GPL-2.0

//! Memory, as a stream sees it.

use std::collections::BTreeMap;

/// Nothing that allows the access is mapped at this address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unmapped(pub u64);

/// A GPU address space. Addresses are multiples of 4.
pub trait Memory {
    /// Reads a 32-bit word.
    fn read32(&self, address: u64) -> Result<u32, Unmapped>;

    /// Writes a 32-bit word.
    fn write32(&mut self, address: u64, value: u32) -> Result<(), Unmapped>;

    /// Reads a 64-bit word.
    fn read64(&self, address: u64) -> Result<u64, Unmapped> {
        let low = self.read32(address)?;
        let high = self.read32(address.wrapping_add(4))?;
        Ok((u64::from(high) << 32) | u64::from(low))
    }

    /// Writes a 64-bit word.
    fn write64(&mut self, address: u64, value: u64) -> Result<(), Unmapped> {
        self.write32(address, value as u32)?;
        self.write32(address.wrapping_add(4), (value >> 32) as u32)
    }
}

const PAGE: u64 = 4096;

/// An address space for tests on the host, in which only the pages asked for exist.
#[derive(Clone, Default)]
pub struct SparseMemory {
    pages: BTreeMap<u64, Vec<u32>>,
}

impl SparseMemory {
    /// Makes the pages of this range exist. New ones hold zeroes.
    pub fn map(&mut self, address: u64, size: u64) {
        for page in address / PAGE..(address + size).div_ceil(PAGE) {
            self.pages
                .entry(page)
                .or_insert_with(|| vec![0; PAGE as usize / 4]);
        }
    }

    /// Removes the page that holds `address`.
    pub fn unmap(&mut self, address: u64) {
        self.pages.remove(&(address / PAGE));
    }

    /// Stores `words` from `address` on, mapping what they need.
    pub fn put(&mut self, address: u64, words: &[u64]) {
        self.map(address, size_of_val(words) as u64);
        for (address, &word) in (address..).step_by(8).zip(words) {
            self.write64(address, word).expect("mapped above");
        }
    }
}

impl Memory for SparseMemory {
    fn read32(&self, address: u64) -> Result<u32, Unmapped> {
        let page = self.pages.get(&(address / PAGE));
        Ok(page.ok_or(Unmapped(address))?[(address % PAGE / 4) as usize])
    }

    fn write32(&mut self, address: u64, value: u32) -> Result<(), Unmapped> {
        let page = self.pages.get_mut(&(address / PAGE));
        page.ok_or(Unmapped(address))?[(address % PAGE / 4) as usize] = value;
        Ok(())
    }
}
