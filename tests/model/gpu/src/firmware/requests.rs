// SPDX-License-Identifier: GPL-2.0

//! Answering what the driver asks of the firmware and of its slots.

use super::group::{self, Group};
use super::interface::{Blocks, Handshake, SLOTS, STREAMS};
use super::status::Status;
use super::{heap_request, queue, Firmware, McuStatus, ALL_IDLE, GLOBAL_INTERRUPT};
use crate::hardware::Hardware;
use crate::mmu::{Tables, View};
use gpu_mailbox::Behaviour;
use gpu_stream::Unmapped;

const HALT: u32 = 1;

// A group's requests.
const STATE: u32 = 7;
const START: u32 = 1;
const SUSPEND: u32 = 2;
const RESUME: u32 = 3;
const ENDPOINT_CONFIG: u32 = 1 << 4;
const STATUS_UPDATE: u32 = 1 << 5;

impl Firmware {
    pub(super) fn serve_global(
        &mut self,
        hardware: &mut Hardware,
        tables: Tables,
    ) -> Result<(), Unmapped> {
        let ram = &hardware.ram;
        let mcu = View { ram, tables };
        let global = Blocks::global(mcu);
        // Answer first: the driver may ring again as soon as it sees a group's answer.
        let rung = global.outstanding(Handshake::Doorbell)?;
        global.toggle(Handshake::Doorbell, rung)?;
        for slot in 0..SLOTS {
            if self.silent_slots[slot] {
                continue;
            }
            if rung & (1 << slot) != 0 && self.serve_slot(mcu, slot, &hardware.behaviour)? {
                hardware.interrupts.job.raise(1 << slot);
            }
            let is_vacated = !queue::is_started(Blocks::stream(mcu, slot, 0))?;
            if is_vacated && hardware.behaviour.scramble_vacated {
                scramble(mcu, slot)?;
            }
        }

        let requests = global.outstanding(Handshake::Request)? & !ALL_IDLE;
        global.toggle(Handshake::Request, requests)?;
        if global.request()? & HALT != 0 {
            (self.status, self.halted_cleanly) = (McuStatus::Halted, true);
        } else if requests != 0 {
            hardware.interrupts.job.raise(GLOBAL_INTERRUPT);
        }
        Ok(())
    }

    /// Serves a slot's requests, and tells whether there were any.
    fn serve_slot(
        &mut self,
        mcu: View<'_>,
        slot: usize,
        behaviour: &Behaviour,
    ) -> Result<bool, Unmapped> {
        let blocks = Blocks::group(mcu, slot);
        let requests = blocks.outstanding(Handshake::Request)?;
        let mut requests = requests & (STATE | ENDPOINT_CONFIG | STATUS_UPDATE);
        if blocks.request()? & STATE == SUSPEND
            && behaviour.endless_work_blocks_suspend
            && self
                .on_slot(slot)
                .is_some_and(|group| group.has_endless_work())
        {
            requests &= !STATE;
        }
        if requests & STATE != 0 {
            self.change_state(mcu, slot, behaviour)?;
        }
        let rung = blocks.outstanding(Handshake::Doorbell)?;
        blocks.toggle(Handshake::Doorbell, rung)?;
        if let Some(group) = self.on_slot(slot) {
            if rung != 0 || requests & STATE != 0 {
                group.read_inserts(mcu)?;
            }
            if requests & STATUS_UPDATE != 0 {
                group.report(mcu, slot, behaviour)?;
            }
        }
        blocks.toggle(Handshake::Request, requests)?;
        Ok(requests != 0)
    }

    fn change_state(
        &mut self,
        mcu: View<'_>,
        slot: usize,
        behaviour: &Behaviour,
    ) -> Result<(), Unmapped> {
        let blocks = Blocks::group(mcu, slot);
        let state = blocks.request()? & STATE;
        if [START, RESUME].contains(&state) {
            // The driver may have given the slot away with no doorbell in between.
            if behaviour.scramble_vacated {
                scramble(mcu, slot)?;
            }
            let mut streams = (0..STREAMS).map(|index| Blocks::stream(mcu, slot, index));
            streams.try_for_each(heap_request::withdraw)?;
        }
        match state {
            START => {
                self.groups_started += 1;
                let group = Group::start(self.groups_started, mcu, slot, behaviour)?;
                self.groups.push(group);
            }
            SUSPEND => {
                if let Some(group) = self.on_slot(slot) {
                    group.slot = None;
                    group.report(mcu, slot, behaviour)?;
                }
            }
            RESUME => {
                let suspend_buffer = blocks.get(group::SUSPEND_BUFFER)?;
                let id: u64 = mcu.load(suspend_buffer)?;
                let group = self.groups.iter_mut().find(|group| group.id == id);
                group
                    .ok_or(Unmapped(suspend_buffer))?
                    .resume(slot, behaviour);
            }
            _ => self.end_group(slot),
        }
        Ok(())
    }
}

fn scramble(mcu: View<'_>, slot: usize) -> Result<(), Unmapped> {
    (0..STREAMS).try_for_each(|stream| Status::scrambled().write(Blocks::stream(mcu, slot, stream)))
}
