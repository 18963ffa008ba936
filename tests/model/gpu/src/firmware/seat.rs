// SPDX-License-Identifier: GPL-2.0

//! A group's place on a slot, through which it reaches the driver.

use super::interface::{Blocks, Handshake};
use crate::hardware::Hardware;
use crate::mmu::{Tables, View};
use crate::ram::Ram;
use gpu_mailbox::Place;
use gpu_stream::Unmapped;

#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub(super) group: u64,
    pub(super) slot: usize,
    /// The firmware's own page tables.
    pub(super) tables: Tables,
}

impl Seat {
    pub(super) fn blocks(self, ram: &Ram) -> Blocks<'_> {
        let tables = self.tables;
        Blocks::group(View { ram, tables }, self.slot)
    }

    pub(super) fn stream(self, ram: &Ram, index: usize) -> Blocks<'_> {
        let tables = self.tables;
        Blocks::stream(View { ram, tables }, self.slot, index)
    }

    pub(super) fn place(self, queue: usize) -> Place {
        Place {
            group: self.group,
            slot: self.slot as u8,
            queue,
        }
    }

    /// Tells the driver of the group's `events`.
    pub(super) fn signal(self, events: u32, hardware: &mut Hardware) -> Result<(), Unmapped> {
        (self.blocks(&hardware.ram)).signal(Handshake::Request, events)?;
        hardware.interrupts.job.raise(1 << self.slot);
        Ok(())
    }

    /// Tells the driver that stream `index` has an event.
    pub(super) fn interrupt(self, index: usize, hardware: &mut Hardware) -> Result<(), Unmapped> {
        (self.blocks(&hardware.ram)).signal(Handshake::StreamInterrupt, 1 << index)?;
        hardware.interrupts.job.raise(1 << self.slot);
        Ok(())
    }
}
