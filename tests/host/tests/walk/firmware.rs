// SPDX-License-Identifier: GPL-2.0

//! From the registers to the slots.

use crate::support::physical::*;
use csf_core::capture::firmware::{read_slots, Error, Mmio, Slot, SlotStream};
use csf_core::capture::input::{BlockedWait, Evidence, Ring};
use csf_core::capture::page_table::PageTable;
use csf_core::snapshot::{Health, SyncOp, Width};
use std::collections::HashMap;

const GLOBAL: u64 = 0x0400_0000;
/// Slot 1 and its stream 1. The others share blocks of zeroes.
const GROUP_IN: u64 = GLOBAL + 0x2000;
const GROUP_OUT: u64 = GLOBAL + 0x2100;
const STREAM_IN: u64 = GLOBAL + 0x2200;
const STREAM_OUT: u64 = GLOBAL + 0x2300;
const ZEROES: u64 = GLOBAL + 0x2800;
const USER_IN: u64 = GLOBAL + 0x3000;
const USER_OUT: u64 = GLOBAL + 0x4000;

/// The registers of address space 3, and its root.
const SPACE: usize = 0x24c0;
const ROOT: u64 = 0x2_0000_5000;

struct Registers(HashMap<usize, u32>);

impl Mmio for Registers {
    fn read(&mut self, offset: usize) -> Option<u32> {
        self.0.get(&offset).copied()
    }
}

struct Board {
    registers: Registers,
    ram: Ram,
    pages: Vec<u64>,
}

impl Board {
    fn new() -> Self {
        let mut ram = Ram::default();
        let root = ram.page();
        let pages: Vec<_> = (0..5).map(|_| ram.page()).collect();
        for (address, page) in (GLOBAL..).step_by(0x1000).zip(&pages) {
            ram.map((root, 0), address, 3, page | PAGE);
        }
        let mut registers = HashMap::from([(0x18, 0xff), (0x704, 1)]);
        for (space, root) in [(0x2400, root), (SPACE, ROOT)] {
            let (low, high) = (root as u32, (root >> 32) as u32);
            registers.extend([(space, low), (space + 4, high), (space + 0x30, 0x4200_01c6)]);
        }
        let registers = Registers(registers);
        let mut board = Self {
            registers,
            ram,
            pages,
        };

        board.put(GLOBAL, &[0x0101_0000, 0, 0, 0, 3, 0x200]);
        for (index, group) in (GLOBAL + 0x1000..).step_by(0x200).take(3).enumerate() {
            let pick = |used, block| if used { block as u32 } else { ZEROES as u32 };
            board.put(
                group,
                &[
                    0,
                    pick(index == 1, GROUP_IN),
                    pick(index == 1, GROUP_OUT),
                    0,
                    0,
                    8,
                    12,
                ],
            );
            for stream in 0..8 {
                let blocks = [STREAM_IN, STREAM_OUT].map(|block| pick(stream == 1, block));
                board.put(group + 0x44 + 12 * stream, &blocks);
            }
        }
        for started in [GROUP_IN, GROUP_OUT, STREAM_IN, STREAM_OUT] {
            board.put(started, &[1]);
        }
        board.put(GROUP_IN + 0x50, &[3]);
        board.put(STREAM_IN + 0x10, &[0x3000, 0x8000, 0x1_0000]);
        board.put(STREAM_IN + 0x30, &[USER_IN as u32, 0, USER_OUT as u32]);
        board.put(USER_IN, &[0x100, 1]);
        board.put(USER_OUT, &[0xa8, 1]);
        board.put(
            STREAM_OUT + 0x40,
            &[0xb038, 7, 0xc100_0000, 0, 0xe020, 9, 5, 0b10, 3, 6],
        );
        board
    }

    fn put(&mut self, address: u64, words: &[u32]) -> &mut Self {
        let page = self.pages[((address - GLOBAL) / 0x1000) as usize];
        let bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        self.ram.write(page + address % 0x1000, &bytes);
        self
    }

    fn set(&mut self, register: usize, value: u32) -> &mut Self {
        self.registers.0.insert(register, value);
        self
    }

    fn slots(&mut self) -> Result<Vec<Slot>, Error> {
        Ok(read_slots(&mut self.registers, &mut self.ram, None)?
            .into_items()
            .collect())
    }

    fn stream(&mut self) -> SlotStream {
        self.slots().unwrap()[0].streams[0]
    }
}

#[test]
fn a_live_slot_gives_its_address_space_ring_and_wait() {
    let slots = Board::new().slots().unwrap();
    let [slot] = &slots[..] else {
        panic!("{slots:?}")
    };
    assert_eq!((slot.index, slot.address_space), (1, 3));
    assert_eq!(slot.page_table, PageTable::new(ROOT, 48));
    let expected = SlotStream {
        index: 1,
        ring: Ring {
            address: 0x8000_0000_3000,
            size: 0x1_0000,
            insert: 0x1_0000_0100,
        },
        extract: 0x1_0000_00a8,
        evidence: Evidence::Status {
            command_pointer: 0x7_0000_b038,
            wait: BlockedWait {
                address: 0x9_0000_e020,
                value: 0x6_0000_0005,
                op: SyncOp::WaitGt,
                width: Width::Bits64,
            },
            scoreboards: 0b10,
        },
        blocked_reason: Some(3),
        health: Health::Fine,
    };
    assert_eq!(*slot.streams, [expected]);
}

#[test]
fn a_32_bit_wait_ignores_the_high_word_that_an_older_one_left() {
    let evidence = Board::new()
        .put(STREAM_OUT + 0x48, &[0x8500_0000])
        .stream()
        .evidence;
    let Evidence::Status { wait, .. } = evidence else {
        panic!("{evidence:?}")
    };
    assert_eq!(
        (wait.value, wait.op, wait.width),
        (5, SyncOp::WaitGe, Width::Bits32)
    );
}

#[test]
fn what_a_group_or_a_stream_leaves_behind_is_ignored() {
    for (state, live) in [(0, 0), (1, 1), (2, 0), (3, 1)] {
        assert_eq!(
            Board::new().put(GROUP_OUT, &[state]).slots().unwrap().len(),
            live
        );
    }
    assert!(Board::new().put(STREAM_IN, &[0]).slots().unwrap()[0]
        .streams
        .is_empty());
}

#[test]
fn status_words_count_only_if_they_are_settled_and_agree_on_a_sync_wait() {
    let elsewhere = Evidence::Elsewhere {
        command_pointer: 0x7_0000_b038,
        scoreboards: 0b10,
        awaited: 0,
    };
    for (address, word, evidence, reason) in [
        (GROUP_IN, 0x21, Evidence::None, None),
        (GROUP_IN, 2, Evidence::None, None),
        (STREAM_OUT + 0x60, 1, elsewhere, Some(1)),
        (STREAM_OUT + 0x48, 0x4100_0000, Evidence::None, Some(3)),
    ] {
        let stream = Board::new().put(address, &[word]).stream();
        assert_eq!((stream.evidence, stream.blocked_reason), (evidence, reason));
    }
}

#[test]
fn the_awaited_slots_count_only_while_the_stream_waits_for_its_scoreboard() {
    for (reason, awaited) in [(1, 0x18), (0, 0), (4, 0)] {
        let mut board = Board::new();
        board.put(STREAM_OUT + 0x48, &[0x0001_0018]);
        board.put(STREAM_OUT + 0x5c, &[0x38, reason]);
        let expected = Evidence::Elsewhere {
            command_pointer: 0x7_0000_b038,
            scoreboards: 0x38,
            awaited,
        };
        assert_eq!(board.stream().evidence, expected);
    }
}

#[test]
fn a_fault_counts_only_until_the_driver_acknowledges_it() {
    let mut board = Board::new();
    board
        .put(STREAM_OUT + 0x84, &[0x1249])
        .put(STREAM_OUT, &[0x4000_0001]);
    assert_eq!(
        board.stream().health,
        Health::Faulted {
            exception: Some(0x49)
        }
    );
    assert_eq!(
        board.put(STREAM_IN, &[0x4000_0001]).stream().health,
        Health::Fine
    );
    assert_eq!(
        board.put(STREAM_OUT, &[0xc000_0001]).stream().health,
        Health::Error
    );
}

#[test]
fn an_address_space_that_is_reused_or_disabled_is_noticed() {
    let mut board = Board::new();
    let slot = board.slots().unwrap().remove(0);
    assert!(slot.is_unchanged(&mut board.registers));
    assert!(!slot.is_unchanged(&mut board.set(SPACE, 0x9000).registers));
    assert_eq!(
        board.set(SPACE + 0x30, 1).slots().unwrap()[0].page_table,
        None
    );
}

#[test]
fn an_interface_that_is_off_or_garbled_is_an_error() {
    assert_eq!(Board::new().set(0x704, 2).slots(), Err(Error::McuStopped));
    assert_eq!(Board::new().set(0x2430, 1).slots(), Err(Error::McuStopped));
    for (address, word, error) in [
        (GLOBAL, 0, Error::Malformed),
        (GLOBAL + 0x10, 32, Error::Malformed),
        (GLOBAL + 0x1214, 33, Error::Malformed),
        (GROUP_IN + 0x50, 0, Error::Malformed),
        (GLOBAL + 0x14, u32::MAX, Error::Unreadable),
        (STREAM_IN + 0x3c, u32::MAX, Error::Unreadable),
    ] {
        assert_eq!(
            Board::new().put(address, &[word]).slots(),
            Err(error),
            "{address:x}"
        );
    }
}
