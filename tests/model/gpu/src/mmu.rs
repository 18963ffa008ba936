// SPDX-License-Identifier: GPL-2.0

//! Address spaces: their registers, and translation through their page tables.

use crate::ram::Ram;
use gpu_mailbox::{PageFault, Unit};
use gpu_stream::{Access, Memory, Unmapped};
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
const NO_EXECUTE: u64 = 3 << 53;

// Exception types. The first two have the level of the table added.
const TRANSLATION_FAULT: u32 = 0xc0;
const PERMISSION_FAULT: u32 = 0xc8;
const ADDRESS_SIZE_FAULT: u32 = 0xe0;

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
                // New tables end a lock, since Panthor never undoes a lock that it took during a
                // reset.
                self.locked = false;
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

    pub(crate) fn record_fault(&mut self, status: u32, address: u64) {
        self.write(FAULT_STATUS, status);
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
    entry: u64,
    level: u32,
}

/// An access that the tables do not allow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FailedAccess {
    address: u64,
    access: Access,
    unit: Unit,
    exception: u32,
}

impl FailedAccess {
    /// Describes this access as a fault in address space `space`, with no queue blamed yet.
    pub(crate) fn in_space(self, space: usize) -> PageFault {
        let source = match self.unit {
            Unit::ShaderCore => 2,
            Unit::Tiler => 51,
            Unit::FrontEnd => 62,
        };
        PageFault {
            culprit: None,
            work: None,
            pc: None,
            space: space as u8,
            address: self.address,
            access: self.access,
            unit: self.unit,
            status: (source << 25) | ((self.access as u32) << 8) | self.exception,
        }
    }
}

/// Memory as seen through page tables.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) ram: &'a Ram,
    pub(crate) tables: Tables,
}

impl View<'_> {
    /// Fails with the exception type.
    fn walk(&self, address: u64) -> Result<Leaf, u32> {
        let Tables { root, bits } = self.tables;
        if address >> bits != 0 {
            return Err(ADDRESS_SIZE_FAULT);
        }
        let (mut table, mut level) = (root, 0);
        for shift in (12..bits).step_by(9).rev() {
            level = 3 - (shift - 12) / 9;
            let entry = self.ram.load(table + 8 * ((address >> shift) % 512));
            let entry: u64 = entry.unwrap_or(0);
            match (entry & 3, shift) {
                (3, 12) | (1, 21 | 30) => {
                    let within = (1 << shift) - 1;
                    return Ok(Leaf {
                        physical: (entry & ADDRESS_BITS & !within) | (address & within),
                        entry,
                        level,
                    });
                }
                (3, _) => table = entry & ADDRESS_BITS,
                _ => break,
            }
        }
        Err(TRANSLATION_FAULT + level)
    }

    fn translate(&self, address: u64, access: Access) -> Result<u64, u32> {
        let leaf = self.walk(address)?;
        let forbidding = match access {
            Access::Read => 0,
            Access::Write | Access::Atomic => READ_ONLY,
            Access::Execute => NO_EXECUTE,
        };
        match leaf.entry & forbidding {
            0 => Ok(leaf.physical),
            _ => Err(PERMISSION_FAULT + leaf.level),
        }
    }

    /// Finds out whether an access would succeed, and changes nothing.
    pub(crate) fn attempt(
        &self,
        address: u64,
        access: Access,
        unit: Unit,
    ) -> Result<(), FailedAccess> {
        let translated = self.translate(address, access);
        translated.map(drop).map_err(|exception| FailedAccess {
            address,
            access,
            unit,
            exception,
        })
    }

    pub(crate) fn is_in_block(&self, address: u64) -> bool {
        self.walk(address).is_ok_and(|leaf| leaf.level != 3)
    }

    pub(crate) fn load<T: AtomicAccess>(&self, address: u64) -> Result<T, Unmapped> {
        let physical = self.translate(address, Access::Read).ok();
        physical
            .and_then(|physical| self.ram.load(physical))
            .ok_or(Unmapped(address))
    }

    pub(crate) fn store<T: AtomicAccess>(&self, address: u64, value: T) -> Result<(), Unmapped> {
        let physical = self.translate(address, Access::Write).ok();
        physical
            .and_then(|physical| self.ram.store(physical, value))
            .ok_or(Unmapped(address))
    }
}

/// Memory as a stream sees it.
pub(crate) struct FrontEnd<'a> {
    pub(crate) view: View<'a>,
    /// Set when a write fails, since the stream's fault gives only the address.
    pub(crate) write_has_failed: &'a mut bool,
}

impl FrontEnd<'_> {
    fn store<T: AtomicAccess>(&mut self, address: u64, value: T) -> Result<(), Unmapped> {
        let stored = self.view.store(address, value);
        *self.write_has_failed |= stored.is_err();
        stored
    }
}

// The CPU must never see half of a 64-bit value.
impl Memory for FrontEnd<'_> {
    fn read32(&self, address: u64) -> Result<u32, Unmapped> {
        self.view.load(address)
    }

    fn write32(&mut self, address: u64, value: u32) -> Result<(), Unmapped> {
        self.store(address, value)
    }

    fn read64(&self, address: u64) -> Result<u64, Unmapped> {
        self.view.load(address)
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
            (0x3008, 0x20_0001 | NO_EXECUTE),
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
            assert_eq!(view.load::<u32>(hole), Err(Unmapped(hole)));
        }

        let status = |address, access, unit| {
            let failure = view.attempt(address, access, unit).err();
            failure.map(|failure| failure.in_space(1).status)
        };
        let core = Unit::ShaderCore;
        assert_eq!(status(page, Access::Execute, core), None);
        assert_eq!(status(page, Access::Write, core), Some(0x0400_03cb));
        assert_eq!(status(block, Access::Execute, core), Some(0x0400_01ca));
        assert_eq!(status(0, Access::Read, Unit::Tiler), Some(0x6600_02c0));
        for (hole, exception) in [
            (1 << 30, 0xc1),
            (4 << 20, 0xc2),
            (4096, 0xc3),
            (1 << 48, 0xe0),
        ] {
            let status = status(page + hole, Access::Read, Unit::FrontEnd);
            assert_eq!(status, Some(0x7c00_0200 | exception));
        }
    }
}
