// SPDX-License-Identifier: GPL-2.0

//! What is kept of one incident.

use crate::analysis::capture::input::Ring;
use crate::analysis::capture::stream_block::StreamBlock;
use crate::analysis::snapshot::fault::StreamFault;
use crate::analysis::snapshot::incident::{Incident, Reset, Timeout};
use crate::analysis::snapshot::Process;
use crate::analysis::text::report::Event;
use crate::device::process;
use crate::kapi::panthor::{Group, RunningJob, VmId};
use kernel::alloc::flags::{__GFP_NOWARN, GFP_NOWAIT};
use kernel::alloc::Flags;
use kernel::prelude::*;

/// For how long further events are awaited that come by another interrupt, or from another queue.
const SETTLE_MS: u64 = 20;

/// For how long the end of a group is awaited, and the end of a reset.
const ENDING_MS: u64 = 500;
const RESET_MS: u64 = 5_000;

/// How a probe allocates. Its blocks are small, since it must not come to `vmalloc()`.
pub(super) fn in_probe() -> Flags {
    GFP_NOWAIT | __GFP_NOWARN
}

#[derive(Clone, Copy)]
pub(in super::super) struct QueueRecord {
    pub(in super::super) ring: Ring,
    pub(in super::super) extract: u64,
    /// The job that it was running at its fault, or else at its end.
    pub(in super::super) job: Option<RunningJob>,
    /// It had work at its end. Where the firmware is dead, Panthor has failed the jobs by then.
    pub(in super::super) was_cut_short: bool,
    pub(in super::super) fault: Option<StreamFault>,
    /// Panthor has marked it as fatal, which it may do for another queue's fault.
    pub(in super::super) is_fatal: bool,
    /// Its output block, as the group left its slot.
    pub(in super::super) block: Option<StreamBlock>,
}

/// How a group was ended.
#[derive(Clone, Copy)]
pub(in super::super) struct End {
    pub(in super::super) at_ms: u64,
    pub(in super::super) timeout: Option<Timeout>,
    /// The firmware has refreshed the status words just before.
    pub(in super::super) has_last_words: bool,
}

#[derive(Clone, Copy)]
pub(in super::super) struct GroupFacts {
    pub(in super::super) identity: u64,
    pub(in super::super) client: u64,
    /// That of its client, once a backend has looked it up.
    pub(in super::super) context: Option<u32>,
    pub(in super::super) handle: u32,
    pub(in super::super) process: Process,
    pub(in super::super) vm: VmId,
    /// The record has an address space, and it is not this one.
    pub(in super::super) is_outsider: bool,
    pub(in super::super) slot: u8,
    pub(in super::super) end: Option<End>,
}

pub(in super::super) struct GroupRecord {
    pub(in super::super) facts: GroupFacts,
    /// By index.
    pub(in super::super) queues: KVec<QueueRecord>,
}

impl GroupRecord {
    pub(super) fn new(group: &Group<'_>, slot: u8) -> Result<Self> {
        let (pid, comm) = group.owner();
        let mut queues = KVec::with_capacity(group.queues().count(), in_probe())?;
        for queue in group.queues() {
            let (address, size) = queue.ring();
            queues.push_within_capacity(QueueRecord {
                ring: Ring {
                    address,
                    size,
                    insert: queue.insert(),
                },
                extract: queue.extract(),
                job: None,
                was_cut_short: false,
                fault: None,
                is_fatal: false,
                block: None,
            })?;
        }
        let facts = GroupFacts {
            identity: group.identity(),
            client: group.name().map_or(0, |(client, _)| client),
            context: None,
            handle: group.handle(),
            process: process::new(pid, &comm),
            vm: group.vm().id(),
            is_outsider: false,
            slot,
            end: None,
        };
        Ok(Self { facts, queues })
    }

    pub(super) fn try_clone(&self) -> Result<Self> {
        let mut queues = KVec::new();
        queues.extend_from_slice(&self.queues, in_probe())?;
        let facts = self.facts;
        Ok(Self { facts, queues })
    }

    fn faults(&self) -> impl Iterator<Item = StreamFault> + '_ {
        self.queues.iter().filter_map(|queue| queue.fault)
    }

    /// Says whether a fatal fault dooms it, and it is still on its slot.
    pub(super) fn is_doomed(&self) -> bool {
        self.facts.end.is_none() && self.faults().any(|fault| fault.is_fatal)
    }

    pub(in super::super) fn timeout(&self) -> Option<Timeout> {
        self.facts.end?.timeout
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The watcher has not been told of it.
    Open,
    /// It has, in its present run.
    Told,
    /// It is kept only to explain the groups that it has ended.
    Closed,
}

pub(super) struct Record {
    pub(super) incident: Incident,
    pub(super) state: State,
    pub(super) first_ms: u64,
    /// When something was last added.
    pub(super) last_ms: u64,
    /// The address space that Panthor ends for a page fault, even one that a reset has wiped.
    pub(super) vm: Option<VmId>,
    /// How many stream faults it has had.
    pub(super) faults: u32,
    pub(super) groups: KVec<GroupRecord>,
    /// The firmware has since slept and woken in good order, so no reset is to come.
    pub(super) has_woken: bool,
}

impl Record {
    pub(super) fn new(id: u32, now_ms: u64) -> Self {
        Self {
            incident: Incident {
                id,
                ..Incident::default()
            },
            state: State::Open,
            first_ms: now_ms,
            last_ms: now_ms,
            vm: None,
            faults: 0,
            groups: KVec::new(),
            has_woken: false,
        }
    }

    pub(super) fn group(&self, identity: u64) -> Option<&GroupRecord> {
        (self.groups.iter()).find(|group| group.facts.identity == identity)
    }

    /// Returns the record of `group`, which is on `slot`, adding one if need be.
    pub(super) fn add(&mut self, group: &Group<'_>, slot: u8) -> Result<&mut GroupRecord> {
        let is_its = |it: &GroupRecord| it.facts.identity == group.identity();
        if !self.groups.iter().any(is_its) {
            let mut own = GroupRecord::new(group, slot)?;
            own.facts.is_outsider = self.vm.is_some_and(|vm| vm != own.facts.vm);
            self.groups.push(own, in_probe())?;
        }
        self.groups.iter_mut().find(|it| is_its(it)).ok_or(ENOENT)
    }

    pub(super) fn set_vm(&mut self, vm: Option<VmId>) {
        self.vm = vm;
        for group in self.groups.iter_mut() {
            group.facts.is_outsider = vm.is_some_and(|vm| vm != group.facts.vm);
        }
    }

    pub(super) fn has_vm(&self, vm: VmId) -> bool {
        self.vm == Some(vm) || self.groups.iter().any(|group| group.facts.vm == vm)
    }

    pub(super) fn forget(&mut self, freed: VmId) {
        let of_groups = self.groups.iter_mut().map(|group| &mut group.facts.vm);
        for vm in Iterator::chain(of_groups, &mut self.vm).filter(|vm| **vm == freed) {
            *vm = VmId::FREED;
        }
    }

    pub(super) fn stream_faults(&self) -> impl Iterator<Item = StreamFault> + '_ {
        self.groups.iter().flat_map(GroupRecord::faults)
    }

    pub(super) fn reset(&self) -> Option<Reset> {
        Some(self.incident.firmware?.reset)
    }

    /// Says whether the firmware has failed, and Panthor has yet to find out.
    pub(super) fn awaits_reset(&self) -> bool {
        let is_firmwares = (self.incident.page_fault.as_ref()).is_some_and(|it| it.is_firmwares);
        !self.has_woken
            && self
                .reset()
                .map_or(is_firmwares, |reset| reset == Reset::None)
    }

    /// Returns the event under which it is reported. A mere timeout has a report of its own.
    pub(super) fn event(&self) -> Option<Event> {
        let Incident {
            page_fault,
            gpu_fault,
            firmware,
            ..
        } = &self.incident;
        let mut queues = self.groups.iter().flat_map(|group| group.queues.iter());
        let has_fault = page_fault.is_some()
            || gpu_fault.is_some()
            || queues.any(|queue| queue.is_fatal)
            || self
                .stream_faults()
                .any(|it| !it.exception().is_consequence());
        (has_fault.then_some(Event::Fault)).or(firmware.map(|_| Event::Reset))
    }

    /// Says whether all has been seen that a report needs. `is_running` tells whether Panthor still
    /// has jobs of the group with an identity.
    pub(super) fn is_complete(&self, now_ms: u64, is_running: &dyn Fn(u64) -> bool) -> bool {
        let quiet_ms = now_ms.saturating_sub(self.last_ms);
        let age_ms = now_ms.saturating_sub(self.first_ms);
        let has_ended = self.groups.iter().any(|group| group.facts.end.is_some());
        let is_due_to_end =
            self.groups.iter().any(GroupRecord::is_doomed) || (self.vm.is_some() && !has_ended);
        let may_be_page_fault = self
            .stream_faults()
            .any(|it| it.exception().may_be_page_fault());
        match self.reset() {
            Some(Reset::Begun) => quiet_ms >= RESET_MS,
            Some(Reset::Done | Reset::Failed) => quiet_ms >= SETTLE_MS,
            _ if age_ms >= ENDING_MS => true,
            _ if is_due_to_end || self.awaits_reset() => false,
            _ if self.event().is_none() => {
                !self.groups.iter().any(|it| is_running(it.facts.identity))
            }
            // Its program may free its buffers at any moment.
            _ if has_ended && (self.vm.is_some() || !may_be_page_fault) => true,
            _ => age_ms >= SETTLE_MS,
        }
    }
}
