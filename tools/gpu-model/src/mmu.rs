// SPDX-License-Identifier: GPL-2.0

//! Address spaces: their registers, and translation through their page tables.

use crate::ram::Ram;
use gpu_stream::{Memory, Unmapped};
use vm_memory::AtomicAccess;

pub(crate) const SPACES: usize = 8;

// The registers of one address space.
pub(crate) const TRANSTAB: u64 = 0x00;
const COMMAND: u64 = 0x18;
const FAULT_STATUS: u64 = 0x1c;
const FAULT_ADDRESS: u64 = 0x20;
const TRANSCFG: u64 = 0x30;
pub(crate) const STRIDE: u64 = 0x40;

const MODE_4K_TABLES: u64 = 6;
const ADDRESS_BITS: u64 = 0xffff_ffff_f000;
const READ_ONLY: u64 = 1 << 7;
const READ_TRANSLATION_FAULT: u32 = 0x2c3;

#[derive(Clone, Copy, Default)]
pub(crate) struct AddressSpace {
    registers: [u32; STRIDE as usize / 4],
    /// What the registers said at the last UPDATE command.
    pub(crate) tables: Option<Tables>,
    /// Whether the driver is changing the tables.
    pub(crate) locked: bool,
}

impl AddressSpace {
    pub(crate) fn read(&self, register: u64) -> u32 {
        self.registers[register as usize / 4]
    }

    fn read64(&self, register: u64) -> u64 {
        (u64::from(self.read(register + 4)) << 32) | u64::from(self.read(register))
    }

    pub(crate) fn write(&mut self, register: u64, value: u32) {
        match (register, value) {
            (COMMAND, 1) => {
                let config = self.read64(TRANSCFG);
                self.tables = (config & 0xf == MODE_4K_TABLES).then(|| Tables {
                    root: self.read64(TRANSTAB) & ADDRESS_BITS,
                    bits: 55 - ((config >> 6) & 0x1f) as u32,
                });
            }
            (COMMAND, command) => self.locked = command == 2,
            _ => self.registers[register as usize / 4] = value,
        }
    }

    pub(crate) fn record_fault(&mut self, address: u64) {
        self.write(FAULT_STATUS, READ_TRANSLATION_FAULT);
        self.write(FAULT_ADDRESS, address as u32);
        self.write(FAULT_ADDRESS + 4, (address >> 32) as u32);
    }
}

/// A tree of Arm LPAE tables with a 4 KiB granule.
#[derive(Clone, Copy)]
pub(crate) struct Tables {
    root: u64,
    bits: u32,
}

struct Leaf {
    physical: u64,
    writable: bool,
    is_block: bool,
}

/// Memory as seen through page tables.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) ram: &'a Ram,
    pub(crate) tables: Tables,
}

impl View<'_> {
    fn translate(&self, address: u64) -> Option<Leaf> {
        let Tables { root, bits } = self.tables;
        if address >> bits != 0 {
            return None;
        }
        let mut table = root;
        for shift in (12..bits).step_by(9).rev() {
            let entry: u64 = self.ram.load(table + 8 * ((address >> shift) % 512))?;
            match (entry & 3, shift) {
                (3, 12) | (1, 21 | 30) => {
                    let within = (1 << shift) - 1;
                    return Some(Leaf {
                        physical: (entry & ADDRESS_BITS & !within) | (address & within),
                        writable: entry & READ_ONLY == 0,
                        is_block: shift != 12,
                    });
                }
                (3, _) => table = entry & ADDRESS_BITS,
                _ => break,
            }
        }
        None
    }

    pub(crate) fn is_in_block(&self, address: u64) -> bool {
        self.translate(address).is_some_and(|leaf| leaf.is_block)
    }

    pub(crate) fn load<T: AtomicAccess>(&self, address: u64) -> Result<T, Unmapped> {
        let leaf = self.translate(address);
        leaf.and_then(|leaf| self.ram.load(leaf.physical))
            .ok_or(Unmapped(address))
    }

    pub(crate) fn store<T: AtomicAccess>(&self, address: u64, value: T) -> Result<(), Unmapped> {
        let leaf = self.translate(address).filter(|leaf| leaf.writable);
        leaf.and_then(|leaf| self.ram.store(leaf.physical, value))
            .ok_or(Unmapped(address))
    }
}

// The CPU must never see half of a 64-bit value.
impl Memory for View<'_> {
    fn read32(&self, address: u64) -> Result<u32, Unmapped> {
        self.load(address)
    }

    fn write32(&mut self, address: u64, value: u32) -> Result<(), Unmapped> {
        self.store(address, value)
    }

    fn read64(&self, address: u64) -> Result<u64, Unmapped> {
        self.load(address)
    }

    fn write64(&mut self, address: u64, value: u64) -> Result<(), Unmapped> {
        self.store(address, value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_and_blocks_translate_once_the_space_is_updated() {
        let ram = Ram::anonymous(4 << 20);
        let entries: [(u64, u64); 5] = [
            (0x1000 + 8 * 256, 0x2003),
            (0x2000, 0x3003),
            (0x3000, 0x4003),
            (0x3008, 0x20_0001),
            (0x4010, 0x5003 | READ_ONLY),
        ];
        for (address, entry) in entries {
            ram.store(address, entry).unwrap();
        }
        let mut space = AddressSpace::default();
        space.write(TRANSTAB, 0x1000);
        space.write(TRANSCFG, 0x4200_01c6);
        assert!(space.tables.is_none());
        space.write(COMMAND, 1);
        let (ram, tables) = (&ram, space.tables.unwrap());
        let view = View { ram, tables };

        let (page, block) = (0x8000_0000_2008, 0x8000_0023_4560);
        ram.store(0x5008, 7u32).unwrap();
        assert_eq!(view.load(page), Ok(7u32));
        assert_eq!(view.store(page, 1u32), Err(Unmapped(page)));
        view.store(block, 9u64).unwrap();
        assert_eq!(ram.load(0x23_4560), Some(9u64));
        assert!(view.is_in_block(block) && !view.is_in_block(page));
        for hole in [page + 4096, page | (1 << 48), 0x2008] {
            assert_eq!(view.read32(hole), Err(Unmapped(hole)));
        }
    }
}
