// SPDX-License-Identifier: GPL-2.0

//! A group of queues, which runs while it is on a slot.

use super::interface::{Blocks, Handshake, STREAMS};
use super::queue::Queue;
use super::Hardware;
use crate::mmu::{self, Tables, View};
use gpu_mailbox::{Behaviour, Defect, GroupState};
use gpu_stream::Unmapped;

// The group's input block.
pub(super) const SUSPEND_BUFFER: u64 = 0x40;
const ADDRESS_SPACE: u64 = 0x50;

// Its output block.
const STATE: u64 = 0x18;

// Its events.
const SYNC_UPDATE: u32 = 1 << 28;
const IDLE: u32 = 1 << 29;

pub(super) struct Group {
    pub(super) id: u64,
    pub(super) slot: Option<usize>,
    pub(super) queues: Vec<Queue>,
    pub(super) announced_idle: bool,
    suspend_buffer: u64,
}

impl Group {
    pub(super) fn start(
        id: u64,
        mcu: View<'_>,
        slot: usize,
        behaviour: &Behaviour,
    ) -> Result<Self, Unmapped> {
        let queues = (0..STREAMS).map_while(|index| {
            Queue::start(Blocks::stream(mcu, slot, index), behaviour).transpose()
        });
        let group = Self {
            id,
            slot: Some(slot),
            queues: queues.collect::<Result<_, _>>()?,
            suspend_buffer: Blocks::group(mcu, slot).get(SUSPEND_BUFFER)?,
            announced_idle: false,
        };
        mcu.store(group.suspend_buffer, id)?;
        Ok(group)
    }

    /// Whether its suspend buffer is still there. Nothing else tells the firmware that the driver
    /// has destroyed a group that is on no slot.
    pub(super) fn exists(&self, mcu: View<'_>) -> bool {
        mcu.load(self.suspend_buffer) == Ok(self.id)
    }

    pub(super) fn resume(&mut self, slot: usize, behaviour: &Behaviour) {
        (self.slot, self.announced_idle) = (Some(slot), false);
        for queue in &mut self.queues {
            queue.resume(behaviour);
        }
    }

    pub(super) fn read_inserts(&mut self, mcu: View<'_>) -> Result<(), Unmapped> {
        let mut queues = self.queues.iter_mut();
        queues.try_for_each(|queue| queue.read_insert(mcu))
    }

    fn is_idle(&self) -> bool {
        self.queues.iter().all(Queue::is_idle)
    }

    /// Refreshes the status words of `slot`.
    pub(super) fn report(
        &mut self,
        mcu: View<'_>,
        slot: usize,
        behaviour: &Behaviour,
    ) -> Result<(), Unmapped> {
        let is_leaving = self.slot.is_none();
        for (index, queue) in self.queues.iter_mut().enumerate() {
            queue.report(Blocks::stream(mcu, slot, index), behaviour, is_leaving)?;
        }
        Blocks::group(mcu, slot).put(STATE, u32::from(self.is_idle()))
    }

    /// Gives each queue a turn, and returns how many steps they made.
    pub(super) fn take_turns(
        &mut self,
        hardware: &mut Hardware,
        mcu: Tables,
    ) -> Result<u64, Unmapped> {
        let Some(slot) = self.slot else {
            return Ok(0);
        };
        let ram = &hardware.ram;
        let mcu = View { ram, tables: mcu };
        let blocks = Blocks::group(mcu, slot);
        let number = blocks.get::<u32>(ADDRESS_SPACE)? as usize % mmu::SPACES;
        let space = &mut hardware.spaces[number];
        let Some(tables) = space.tables.filter(|_| !space.locked) else {
            return Ok(0);
        };

        let (mut steps, mut events, mut exceptions) = (0, 0, 0);
        for (index, queue) in self.queues.iter_mut().enumerate() {
            let stream = Blocks::stream(mcu, slot, index);
            let turn = queue.take_turn(stream, View { ram, tables }, &hardware.behaviour)?;
            steps += turn.steps;
            events |= SYNC_UPDATE * u32::from(turn.synced_with_host);
            exceptions |= u32::from(turn.raised_exception) << index;
            hardware.counters.block_fetches += turn.block_fetches;
            if let Some(address) = turn.unmapped {
                space.record_fault(address);
                hardware.interrupts.mmu.raise(1 << number);
            }
        }

        // A queue that moved may have met a sibling's wait, so only a still round counts.
        let is_idle = steps == 0 && self.is_idle();
        let is_mute = hardware.behaviour.defect == Some(Defect::NoIdleEvent);
        if is_idle && !self.announced_idle && !is_mute {
            events |= IDLE;
        }
        self.announced_idle = is_idle && !is_mute;
        if events | exceptions != 0 {
            blocks.signal(Handshake::StreamInterrupt, exceptions)?;
            blocks.signal(Handshake::Request, events)?;
            hardware.interrupts.job.raise(1 << slot);
        }
        Ok(steps)
    }

    pub(super) fn state(&self) -> GroupState {
        GroupState {
            id: self.id,
            slot: self.slot.map(|slot| slot as u8),
            queues: self.queues.iter().map(Queue::state).collect(),
        }
    }
}
