// SPDX-License-Identifier: GPL-2.0

//! Translation.

use crate::support::physical::*;
use csf_core::capture::page_table::{Caching, GpuMemory, Mapped, PageTable, Unreadable};

const ADDRESS: u64 = 0x8123_4560_7000;
/// No-execute and software bits, which are no part of the address.
const HIGH_FLAGS: u64 = 7 << 53;

fn space() -> (Ram, (u64, u32), PageTable) {
    let mut ram = Ram::default();
    let root = ram.page();
    (ram, (root, 0), PageTable::new(root, 48).unwrap())
}

#[test]
fn a_read_crosses_pages_that_lie_apart_and_is_cached_if_either_is() {
    let (mut ram, root, table) = space();
    let (first, second) = (ram.page(), ram.page());
    ram.map(root, ADDRESS, 3, first | PAGE | CACHED | HIGH_FLAGS);
    ram.map(root, ADDRESS + 0x1000, 3, second | PAGE);
    ram.write(first + 0xffe, &[1, 2]);
    ram.write(second, &[3, 4]);

    let (mut memory, mut bytes) = (Mapped::new(&mut ram, table), [0; 4]);
    assert_eq!(
        memory.read(ADDRESS + 0xffe, &mut bytes),
        Ok(Caching::Cached)
    );
    assert_eq!(bytes, [1, 2, 3, 4]);
    assert_eq!(
        memory.read(ADDRESS + 0x1000, &mut bytes),
        Ok(Caching::Uncached)
    );
    assert_eq!(memory.read(ADDRESS + 0x1ffe, &mut bytes), Err(Unreadable));
}

#[test]
fn a_2_mib_block_is_translated_once_and_read_page_by_page() {
    let (mut ram, root, table) = space();
    let block = ADDRESS & !0x1f_ffff;
    ram.map(root, block, 2, 0x4020_0000 | BLOCK | HIGH_FLAGS);
    ram.write(0x403f_effe, &[1, 2]);
    ram.write(0x403f_f000, &[3, 4]);
    ram.reads = 0;
    assert_eq!(
        Mapped::new(&mut ram, table).read_u32(block + 0x1f_effe),
        Ok(0x0403_0201)
    );
    assert_eq!(ram.reads, 3 + 2);
}

#[test]
fn a_smaller_address_space_has_fewer_levels_and_nothing_above() {
    let (mut ram, (root, _), _) = space();
    let page = ram.page();
    ram.map((root, 1), 0x7f_0000_0000, 3, page | PAGE);
    let mut memory = Mapped::new(&mut ram, PageTable::new(root, 39).unwrap());
    assert_eq!(memory.read_u32(0x7f_0000_0000), Ok(0));
    assert_eq!(memory.read_u32(0xff_0000_0000), Err(Unreadable));
}

#[test]
fn entries_that_the_gpu_would_refuse_or_that_lead_out_of_ram_are_unreadable() {
    const NOT_RAM: u64 = 0xfb00_0000;
    for (level, entry) in [
        (3, 0),
        (3, 2),
        (3, BLOCK),
        (0, BLOCK),
        (3, NOT_RAM | PAGE),
        (1, NOT_RAM | TABLE),
    ] {
        let (mut ram, root, table) = space();
        ram.write(0, &[]);
        ram.map(root, 0, level, entry);
        assert_eq!(
            Mapped::new(&mut ram, table).read_u32(0),
            Err(Unreadable),
            "{level} {entry:x}"
        );
    }
}

#[test]
fn a_table_that_points_at_itself_ends_after_four_levels() {
    let (mut ram, root, table) = space();
    ram.map(root, 0, 0, root.0 | TABLE);
    assert_eq!(Mapped::new(&mut ram, table).read_u64(0), Ok(root.0 | TABLE));
    assert_eq!(ram.reads, 4 + 1);
}

#[test]
fn impossible_roots_and_sizes_are_refused() {
    for (root, va_bits) in [
        (0, 48),
        (0x1004, 48),
        (1 << 48, 48),
        (0x1000, 49),
        (0x1000, 12),
    ] {
        assert_eq!(PageTable::new(root, va_bits), None, "{root:x} {va_bits}");
    }
}
