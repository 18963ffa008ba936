// SPDX-License-Identifier: GPL-2.0

//! Turns what the probes see into records, and lends those to the backend.

use super::heaps::Heaps;
use super::log::{Departure, Log};
use super::record::{GroupRecord, Record, State};
use super::unmapped::Unmapped;
use crate::analysis::capture::firmware::{self, Mmio};
use crate::analysis::capture::handshake;
use crate::analysis::capture::stream_block::StreamBlock;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::fault::Exception;
use crate::analysis::snapshot::incident::{HeapRefusal, Incident, Reset, Symptom};
use crate::gpu::notice::Notices;
use crate::kapi::compat::SpinLockIrq;
use crate::kapi::panthor::{
    Ending, Group, Interface, ReadRegister, Sight, Slots, Vm, VmId, Witness,
};
use crate::kapi::system::uptime_ms;
use kernel::prelude::*;
use kernel::{static_lock_class, sync::Arc};

/// Only `unmapped` and `log` nest, in that order, and a queue's fence lock is taken inside `log`.
#[pin_data]
pub(in super::super) struct Recorder {
    #[pin]
    log: SpinLockIrq<Log>,
    #[pin]
    unmapped: SpinLockIrq<Unmapped>,
    #[pin]
    heaps: SpinLockIrq<Heaps>,
}

struct Registers<'a>(ReadRegister<'a>);

impl Mmio for Registers<'_> {
    fn read(&mut self, offset: usize) -> Option<u32> {
        self.0(offset)
    }
}

impl Witness for Recorder {
    fn see(&self, sight: Sight<'_>) -> bool {
        let now_ms = uptime_ms();
        match sight {
            Sight::PageFault {
                number,
                vm,
                registers,
            } => self.see_page_fault(number, vm, registers, now_ms).is_ok(),
            Sight::StreamFault(slots) => self.see_stream_faults(slots, now_ms),
            Sight::GpuFault(code) => self.log.lock().gpu_fault(Exception(code), now_ms).is_ok(),
            Sight::JobTimeout(group) => {
                self.log.lock().job_timeout(group);
                false
            }
            Sight::Unbind(vm, slots) => self.see_unbind(vm, slots, now_ms),
            Sight::Unmap(vm, mapping, addresses) => {
                // Short of memory, a later fault names the nearest buffer.
                let _ = self.unmapped.lock().add(vm, mapping, addresses, now_ms);
                false
            }
            Sight::VmFreed(vm) => {
                self.unmapped.lock().forget(vm);
                self.heaps.lock().forget(vm);
                self.log.lock().records_mut().for_each(|it| it.forget(vm));
                false
            }
            Sight::HeapAnswer {
                address,
                heap,
                passes,
                is_granted,
            } => {
                (self.heaps.lock()).answer((address, heap), passes, is_granted, now_ms);
                false
            }
            Sight::Reset(interface, registers) => {
                let symptom = symptom(interface, firmware::has_crashed(&mut Registers(registers)));
                self.log.lock().reset(symptom, now_ms).is_ok()
            }
            Sight::Wake => {
                self.log.lock().wake();
                false
            }
            Sight::Boot { has_succeeded } => self.log.lock().boot(has_succeeded, now_ms).is_ok(),
        }
    }
}

/// Says what is wrong with a firmware that Panthor is about to reset.
fn symptom(interface: Interface<'_>, has_crashed: bool) -> Symptom {
    let (global, code) = interface.global();
    let slots = (0..).map_while(|slot| interface.group(slot));
    let slots = slots.map(|(slot, _)| slot.request ^ slot.ack);
    handshake::symptom(has_crashed, (global.request ^ global.ack, code), slots)
}

impl Recorder {
    /// This waits for memory.
    pub(in super::super) fn new() -> Result<Arc<Self>> {
        let recorder = pin_init!(Self {
            log <- SpinLockIrq::new(Log::default(), c"Recorder::log", static_lock_class!()),
            unmapped <- SpinLockIrq::new(Unmapped::default(), c"Recorder::unmapped", static_lock_class!()),
            heaps <- SpinLockIrq::new(Heaps::default(), c"Recorder::heaps", static_lock_class!()),
        });
        Arc::pin_init(recorder, GFP_KERNEL)
    }

    /// Copies the output block of one stream of `slot`.
    pub(in super::super) fn block(
        interface: Interface<'_>,
        slot: u8,
        index: u8,
    ) -> Option<StreamBlock> {
        let mut block = StreamBlock::default();
        block.request = interface.stream(slot, index, &mut block.output)?;
        Some(block)
    }

    #[inline(never)]
    fn see_page_fault(
        &self,
        number: u8,
        vm: Option<Vm<'_>>,
        registers: ReadRegister<'_>,
        now_ms: u64,
    ) -> Result {
        let mut fault = firmware::page_fault(&mut Registers(registers), number).ok_or(ENOENT)?;
        // If a bind holds the lock, `find_buffer` does this later.
        if let Some((vm, Ok(mappings))) = vm.map(|vm| (vm.id(), vm.try_mappings())) {
            let unmapped = self.unmapped.lock();
            fault.buffer = Some(unmapped.surroundings((vm, &mappings), fault.address, now_ms));
        }
        self.log.lock().page_fault(fault, vm.map(Vm::id), now_ms)
    }

    #[inline(never)]
    fn see_stream_faults(&self, slots: Slots<'_>, now_ms: u64) -> bool {
        let mut has_seen = false;
        for (slot, group) in slots.iter() {
            let blocks = (0..).map_while(|index| Self::block(slots.interface(), slot, index));
            for (index, block) in blocks.enumerate() {
                let queue = group
                    .as_ref()
                    .and_then(|it| Some((it, it.queues().nth(index)?)));
                for fault in [block.recoverable(), block.fatal()].into_iter().flatten() {
                    let mut log = self.log.lock();
                    let outcome = match queue {
                        Some((group, queue)) => {
                            log.stream_fault((group, slot), queue, fault, now_ms)
                        }
                        None if fault.exception() == Exception::UNRECOVERABLE => {
                            log.unrecoverable(now_ms)
                        }
                        None => continue,
                    };
                    has_seen |= outcome.is_ok();
                }
            }
        }
        has_seen
    }

    #[inline(never)]
    fn see_unbind(&self, vm: VmId, slots: Slots<'_>, now_ms: u64) -> bool {
        let (interface, mut has_seen) = (slots.interface(), false);
        for (slot, group) in slots.iter() {
            let Some(group) = group.filter(|it| it.vm().id() == vm && !it.is_active()) else {
                continue;
            };
            let (Some(ending), Some((words, late))) = (group.ending(), interface.group(slot))
            else {
                continue;
            };
            let departure = Departure {
                slot,
                is_timed_out: ending == Ending::TimedOut,
                has_last_words: handshake::has_answered(words.request ^ words.ack),
                late_work: handshake::late_work(late),
            };
            let block = |index| Self::block(interface, slot, index);
            has_seen |= self
                .log
                .lock()
                .end(&group, &departure, block, now_ms)
                .is_ok();
        }
        has_seen
    }

    /// See [`Log::take_notices`].
    pub(in super::super) fn take_notices(
        &self,
        activity: &dyn Fn(u64) -> Option<bool>,
    ) -> Result<Notices> {
        self.log.lock().take_notices(uptime_ms(), activity)
    }

    /// See [`Log::clients_at_stake`].
    pub(in super::super) fn clients_at_stake(&self) -> Result<List<Option<u64>>> {
        self.log.lock().clients_at_stake()
    }

    /// Gives each recorded group that has none the `context` of its client.
    pub(in super::super) fn name_contexts(&self, context: impl Fn(u64) -> Option<u32>) {
        let mut log = self.log.lock();
        for group in log
            .records_mut()
            .flat_map(|record| record.groups.iter_mut())
        {
            group.facts.context = (group.facts.context).or_else(|| context(group.facts.client));
        }
    }

    /// Looks for the buffer of each page fault of `vm` for which the probe could not.
    pub(in super::super) fn find_buffer(&self, vm: Vm<'_>) {
        let lacking = |record: &Record| {
            let fault = record.incident.page_fault.as_ref()?;
            let is_due = record.vm == Some(vm.id()) && fault.buffer.is_none();
            is_due.then_some((record.incident.id, fault.address, record.first_ms))
        };
        let Some((id, address, at_ms)) = self.log.lock().records().find_map(lacking) else {
            return;
        };
        let Ok(mappings) = vm.try_mappings() else {
            return;
        };
        let buffer = self
            .unmapped
            .lock()
            .surroundings((vm.id(), &mappings), address, at_ms);
        for record in self
            .log
            .lock()
            .records_mut()
            .filter(|it| it.incident.id == id)
        {
            record
                .incident
                .page_fault
                .iter_mut()
                .for_each(|fault| fault.buffer = Some(buffer));
        }
    }

    /// Returns a copy of what is recorded of the group with this `identity`, and the incident's id.
    /// A fault that the group has survived is forgotten once it has been reported.
    pub(in super::super) fn group(&self, identity: u64) -> Option<(u32, GroupRecord)> {
        let log = self.log.lock();
        let (id, group) = log.records().rev().find_map(|record| {
            let group = record.group(identity)?;
            let matters =
                record.state != State::Closed || group.facts.end.is_some() || group.is_doomed();
            matters.then_some((record.incident.id, group))
        })?;
        Some((id, group.try_clone().ok()?))
    }

    /// Returns the incident that has ended `group`, if no probe has seen it end.
    pub(in super::super) fn presumed_cause(&self, group: &Group<'_>) -> Option<u32> {
        let (vm, ending) = (group.vm(), group.ending()?);
        let log = self.log.lock();
        let mut records = log.records().rev();
        let cause = records.find(|record| {
            (ending == Ending::Failed && record.vm == Some(vm.id()) && vm.has_faulted())
                || record.reset() == Some(Reset::Failed)
        });
        cause.map(|record| record.incident.id)
    }

    /// Returns the ids of the incidents that a snapshot shows whether or not a queue names them.
    pub(in super::super) fn current(&self) -> Result<List<u32>> {
        let log = self.log.lock();
        let current = log.records().filter(|record| {
            record.state == State::Open
                || record.awaits_reset()
                || record.reset() == Some(Reset::Failed)
        });
        Ok(List::collect(current.map(|record| record.incident.id))?)
    }

    pub(in super::super) fn incident(&self, id: u32) -> Option<Incident> {
        let log = self.log.lock();
        let mut incidents = log.records().map(|record| &record.incident);
        incidents.find(|incident| incident.id == id).copied()
    }

    /// Returns a copy of group number `index` of an incident.
    pub(in super::super) fn group_of(&self, id: u32, index: usize) -> Option<GroupRecord> {
        let log = self.log.lock();
        let record = log.records().find(|record| record.incident.id == id)?;
        record.groups.get(index)?.try_clone().ok()
    }

    /// See [`Heaps::refusal`].
    pub(in super::super) fn refusal(
        &self,
        vm: VmId,
        address: u64,
        since_ms: u64,
    ) -> Option<HeapRefusal> {
        self.heaps.lock().refusal(vm, address, since_ms)
    }
}
