// SPDX-License-Identifier: GPL-2.0

//! Arbitrary page tables, and an arbitrary firmware interface behind them.
//!
//! The input is the registers of an address space, four addresses to read, and then physical memory
//! as a list of 64-bit words, each after its 16-bit index. All other words are 0.

use csf_core::capture::firmware::{read_slots, Mmio};
use csf_core::capture::page_table::{
    GpuMemory, Mapped, PageTable, PhysicalMemory, Unreadable, PAGE_SIZE,
};

const RAM_SIZE: usize = 16 * PAGE_SIZE as usize;
const HEADER_WORDS: usize = 6;
const MAX_LEVELS: usize = 4;

struct Ram {
    bytes: Vec<u8>,
    reads: usize,
}

impl PhysicalMemory for Ram {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        assert!(address % PAGE_SIZE + buffer.len() as u64 <= PAGE_SIZE);
        self.reads += 1;
        let bytes = self
            .bytes
            .get(address as usize..)
            .and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(Unreadable)?);
        Ok(())
    }
}

/// A running GPU whose address spaces are all alike.
struct Registers {
    root: u64,
    config: u32,
}

impl Mmio for Registers {
    fn read(&mut self, offset: usize) -> Option<u32> {
        assert!(offset % 4 == 0 && offset < 0x2800);
        Some(match (offset, offset % 0x40) {
            (0x18, _) => 0xff,
            (0x704, _) => 1,
            (_, 0) => self.root as u32,
            (_, 4) => (self.root >> 32) as u32,
            _ => self.config,
        })
    }
}

/// Reads one byte the slow and obvious way.
fn reference(ram: &Ram, root: u64, va_bits: u8, address: u64) -> Option<u8> {
    let mut base = root;
    (address < 1 << va_bits).then_some(())?;
    for shift in [39, 30, 21, 12]
        .into_iter()
        .filter(|&shift| shift < va_bits)
    {
        let slot = (base + 8 * ((address >> shift) & 511)) as usize;
        let entry = u64::from_le_bytes(*ram.bytes.get(slot..)?.first_chunk()?);
        base = entry & 0xffff_ffff_f000;
        match (shift, entry & 3) {
            (12, 3) | (21 | 30, 1) => {
                let offset = (1 << shift) - 1;
                return ram
                    .bytes
                    .get(((base & !offset) | (address & offset)) as usize)
                    .copied();
            }
            (_, 3) => {}
            _ => break,
        }
    }
    None
}

pub(crate) fn run(input: &[u8]) {
    let Some((header, words)) = input.split_at_checked(8 * HEADER_WORDS) else {
        return;
    };
    let word = |index: usize| u64::from_le_bytes(*header[8 * index..].first_chunk().unwrap());
    let (root, config) = (word(0), word(1) as u32);
    let mut ram = Ram {
        bytes: vec![0; RAM_SIZE],
        reads: 0,
    };
    for record in words.chunks_exact(10) {
        let index = usize::from(u16::from_le_bytes([record[0], record[1]]));
        ram.bytes[8 * index % RAM_SIZE..][..8].copy_from_slice(&record[2..]);
    }

    let va_bits = (word(1) >> 32) as u8;
    if let Some(table) = PageTable::new(root, va_bits) {
        let addresses = [2, 3, 4, 5].map(word);
        let expected = addresses.map(|address| {
            let bytes = (0..12).map(|at| reference(&ram, root, va_bits, address.checked_add(at)?));
            bytes.collect::<Option<Vec<_>>>()
        });
        let mut memory = Mapped::new(&mut ram, table);
        for (address, expected) in addresses.into_iter().zip(expected) {
            let mut bytes = vec![0; 12];
            assert_eq!(
                memory.read(address, &mut bytes).ok().map(|_| bytes),
                expected
            );
        }
        assert!(ram.reads <= addresses.len() * 2 * (MAX_LEVELS + 1));
    }

    let registers = &mut Registers { root, config };
    for slot in read_slots(registers, &mut ram, None)
        .unwrap_or_default()
        .iter()
    {
        assert!(slot.is_unchanged(registers) && slot.streams.len() <= 32);
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    const INTERFACE: u64 = 0x0400_0000;
    let pair = |high: u64, low: u64| (high << 32) | low;
    let header = [
        0x1000,
        pair(48, 0x1c6),
        INTERFACE,
        INTERFACE + 0xffc,
        0x20_1000,
        1 << 30,
    ];
    let memory: &[(u16, u64)] = &[
        // Tables: two pages for the interface, a block of 2 MiB and one of 1 GiB.
        (0x1000, 0x2003),
        (0x2000, 0x3003),
        (0x2008, 0x0001),
        (0x3008, 0x0005),
        (0x3100, 0x4003),
        (0x4000, 0x5003),
        (0x4008, 0x6007),
        // One group with one stream, blocked on a wait.
        (0x5000, 0x0101_0000),
        (0x5010, pair(0x100, 1)),
        (0x6000, pair(INTERFACE + 0x100, 0)),
        (0x6008, INTERFACE + 0x200),
        (0x6010, pair(1, 0)),
        (0x6040, pair(INTERFACE + 0x300, 0)),
        (0x6048, INTERFACE + 0x400),
        (0x5100, 1),
        (0x5150, 1),
        (0x5200, 1),
        (0x5300, 1),
        (0x5330, INTERFACE + 0x500),
        (0x5338, INTERFACE + 0x600),
        (0x5400, 1),
        (0x5448, 0xc100_0000),
        (0x5460, 3),
    ];
    let records = memory.iter().flat_map(|(address, word)| {
        (address / 8)
            .to_le_bytes()
            .into_iter()
            .chain(word.to_le_bytes())
    });
    vec![header
        .into_iter()
        .flat_map(u64::to_le_bytes)
        .chain(records)
        .collect()]
}
