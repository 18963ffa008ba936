// SPDX-License-Identifier: GPL-2.0

//! A group of queues, which runs while it is on a slot.

use super::heap_request;
use super::interface::{Blocks, STREAMS};
use super::page_fault::Report;
use super::queue::{Queue, Turn};
use super::seat::Seat;
use crate::hardware::Hardware;
use crate::mmu::{self, Tables, View};
use crate::work::{Conditions, Workshop};
use gpu_mailbox::{Behaviour, Defect, Engine, GroupState, Incident, PageFault, WorkState};
use gpu_stream::Unmapped;

// The group's input block.
pub(super) const SUSPEND_BUFFER: u64 = 0x40;
const ADDRESS_SPACE: u64 = 0x50;

// The group's output block.
pub(super) const CORES_HELD: u64 = 0x10;
const STATE: u64 = 0x18;

// The group's events.
const SYNC_UPDATE: u32 = 1 << 28;
const IDLE: u32 = 1 << 29;

/// The state of a group's progress timer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Timer {
    Running,
    /// The timer expires for `queue` just after the timer of the group on `slot`.
    Follows {
        slot: usize,
        queue: usize,
    },
    Expired,
}

pub(super) struct Group {
    pub(super) id: u64,
    pub(super) slot: Option<usize>,
    pub(super) queues: Vec<Queue>,
    pub(super) announced_idle: bool,
    pub(super) timer: Timer,
    suspend_buffer: u64,
    workshop: Workshop,
    fault_reports: Vec<Report>,
}

impl Group {
    pub(super) fn start(
        id: u64,
        mcu: View<'_>,
        slot: usize,
        behaviour: &Behaviour,
    ) -> Result<Self, Unmapped> {
        let queues = (0..STREAMS).map_while(|index| {
            Queue::start(index, Blocks::stream(mcu, slot, index), behaviour).transpose()
        });
        let group = Self {
            id,
            slot: Some(slot),
            queues: queues.collect::<Result<_, _>>()?,
            suspend_buffer: Blocks::group(mcu, slot).get(SUSPEND_BUFFER)?,
            announced_idle: false,
            timer: Timer::Running,
            workshop: Workshop::default(),
            fault_reports: Vec::new(),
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
        for heap in self.workshop.heaps.iter_mut() {
            heap.has_asked = false;
        }
    }

    pub(super) fn seat(&self, tables: Tables) -> Option<Seat> {
        Some(Seat {
            group: self.id,
            slot: self.slot?,
            tables,
        })
    }

    /// The first queue whose oldest work on `engine` is in `state`.
    pub(super) fn queue_with(&self, engine: Engine, state: WorkState) -> Option<usize> {
        let mut queues = self.queues.iter();
        queues.position(|queue| queue.backlog.state(engine) == Some(state))
    }

    pub(super) fn has_endless_work(&self) -> bool {
        let mut work = self.queues.iter().flat_map(|queue| queue.backlog.oldest());
        work.any(|(_, state)| state == WorkState::Endless)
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
        let engines = self.queues.iter().flat_map(Queue::working_engines);
        let cores = engines.fold(0, |cores, engine| cores | cores_of(engine));
        Blocks::group(mcu, slot).put(CORES_HELD, if is_leaving { 0 } else { cores })?;
        Blocks::group(mcu, slot).put(STATE, u32::from(self.is_idle()))
    }

    /// Gives each queue a turn, and returns how many steps they made.
    pub(super) fn take_turns(
        &mut self,
        seat: Seat,
        is_starved: bool,
        hardware: &mut Hardware,
    ) -> Result<u64, Unmapped> {
        self.finish_fault_reports(seat, hardware)?;
        let mut steps = 0;
        for heap in self.workshop.heaps.iter_mut() {
            let has_moved = heap_request::pursue(heap, seat, &mut self.queues, hardware)?;
            steps += u64::from(has_moved);
        }

        let number = address_space(seat.blocks(&hardware.ram))?;
        let space = &hardware.spaces[number];
        let may_run = !space.locked && !hardware.behaviour.hold_jobs;
        let (Some(tables), true) = (space.tables, may_run) else {
            return Ok(steps);
        };
        let mut events = 0;
        for index in 0..self.queues.len() {
            let ram = &hardware.ram;
            let conditions = Conditions {
                memory: View { ram, tables },
                behaviour: &hardware.behaviour,
                queue: index,
                is_starved,
            };
            let stream = seat.stream(ram, index);
            let turn = self.queues[index].take_turn(stream, conditions, &mut self.workshop)?;
            steps += turn.steps;
            events |= SYNC_UPDATE * u32::from(turn.synced_with_host);
            hardware.counters.block_fetches += turn.block_fetches;
            self.report_failures(turn, index, number, seat, hardware)?;
        }

        // A queue that moved may have met a sibling's wait, so only a round without any step
        // counts.
        let is_idle = steps == 0 && self.is_idle();
        let is_mute = hardware.behaviour.defect == Some(Defect::NoIdleEvent);
        if is_idle && !self.announced_idle && !is_mute {
            events |= IDLE;
        }
        self.announced_idle = is_idle && !is_mute;
        if events != 0 {
            seat.signal(events, hardware)?;
        }
        Ok(steps)
    }

    /// Reports what went wrong in the turn of queue `index`, which ran in address space `space`.
    fn report_failures(
        &mut self,
        turn: Turn,
        index: usize,
        space: usize,
        seat: Seat,
        hardware: &mut Hardware,
    ) -> Result<(), Unmapped> {
        for work in turn.endless {
            hardware.record(Incident::Endless(seat.place(index), work));
        }
        if let Some((severity, exception, pc)) = turn.exception {
            self.queues[index].raise(severity, exception, pc, seat, hardware)?;
        }
        for (work, failure) in turn.page_faults {
            let fault = PageFault {
                culprit: Some(seat.place(index)),
                work,
                pc: Some(self.queues[index].pc()),
                ..failure.in_space(space)
            };
            let report = Report::begin(fault, index, seat, &mut self.queues, hardware)?;
            self.fault_reports.extend(report);
        }
        Ok(())
    }

    pub(super) fn finish_fault_reports(
        &mut self,
        seat: Seat,
        hardware: &mut Hardware,
    ) -> Result<(), Unmapped> {
        for report in std::mem::take(&mut self.fault_reports) {
            if !report.finish(seat, &mut self.queues, hardware)? {
                self.fault_reports.push(report);
            }
        }
        Ok(())
    }

    pub(super) fn state(&self) -> GroupState {
        GroupState {
            id: self.id,
            slot: self.slot.map(|slot| slot as u8),
            queues: self.queues.iter().map(Queue::state).collect(),
            heaps: self.workshop.heaps.states(),
        }
    }
}

/// The number of the address space that the driver has given the slot of `blocks`.
pub(super) fn address_space(blocks: Blocks<'_>) -> Result<usize, Unmapped> {
    Ok(blocks.get::<u32>(ADDRESS_SPACE)? as usize % mmu::SPACES)
}

/// The field of [`CORES_HELD`] for a group that has all of a Mali-G610 MC4's.
fn cores_of(engine: Engine) -> u32 {
    match engine {
        Engine::Compute => 4,
        Engine::Fragment => 4 << 8,
        Engine::Tiler => 1 << 16,
    }
}
