// SPDX-License-Identifier: GPL-2.0

//! The records of all incidents, and the rules by which an event joins one or starts its own.

use super::record::{in_probe, End, GroupRecord, Record, State};
use crate::analysis::capture::stream_block::StreamBlock;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::fault::{Exception, PageFault, StreamFault};
use crate::analysis::snapshot::incident::{Firmware, Reset, Symptom, Timeout};
use crate::analysis::snapshot::work::WorkKind;
use crate::analysis::snapshot::Process;
use crate::analysis::text::report::Event;
use crate::gpu::notice::{Notice, Notices};
use crate::kapi::panthor::{Group, Queue, VmId};
use kernel::prelude::*;

/// Nobody is charged for them, so no more are kept.
const MOST_RECORDS: usize = 64;

/// A page fault that comes this soon after a stream's fault in its address space is its cause.
const PAGE_FAULT_MS: u64 = 1_000;

/// A record is kept for at least this long. Work that was starved may time out that much later.
const KEPT_MS: u64 = 5_000;

#[derive(Default)]
pub(super) struct Log {
    /// Oldest first.
    records: KVec<KBox<Record>>,
    next_id: u32,
    /// The groups whose jobs have timed out lately, by identity. A group then leaves its slot at once.
    timed_out: [u64; 32],
    timeouts: usize,
}

/// How Panthor leaves a group that it takes off its slot for good.
pub(super) struct Departure {
    pub(super) slot: u8,
    pub(super) is_timed_out: bool,
    pub(super) has_last_words: bool,
    /// The kind of work for which the progress timer last ran out on that slot.
    pub(super) late_work: Option<WorkKind>,
}

impl Log {
    pub(super) fn records(&self) -> impl DoubleEndedIterator<Item = &Record> {
        self.records.iter().map(|record| &**record)
    }

    pub(super) fn records_mut(&mut self) -> impl Iterator<Item = &mut Record> {
        self.records.iter_mut().map(|record| &mut **record)
    }

    fn newest(&self, fits: impl Fn(&Record) -> bool) -> Option<usize> {
        self.records.iter().rposition(|record| fits(record))
    }

    /// Returns the record at `index`, or else a new one.
    fn join(&mut self, index: Option<usize>, now_ms: u64) -> Result<&mut Record> {
        if index.is_none() {
            self.make_room();
            let record = KBox::new(Record::new(self.next_id, now_ms), in_probe())?;
            self.records.push(record, in_probe())?;
            self.next_id = self.next_id.wrapping_add(1);
        }
        let index = index.unwrap_or(self.records.len() - 1);
        let record = self.records.get_mut(index).ok_or(ENOENT)?;
        record.last_ms = now_ms;
        Ok(record)
    }

    /// Drops the record that is missed least, if there are too many. A program that faults in a loop
    /// loses its own.
    fn make_room(&mut self) {
        if self.records.len() < MOST_RECORDS {
            return;
        }
        let owner = |record: &Record| record.groups.first().map(|group| group.facts.process.name);
        let repeats = |index: &usize| {
            let (earlier, rest) = self.records.split_at(*index);
            earlier
                .iter()
                .any(|record| rest.first().is_some_and(|it| owner(it) == owner(record)))
        };
        let closed = self.records.iter().position(|it| it.state == State::Closed);
        let index = closed.or_else(|| (0..MOST_RECORDS).rfind(repeats));
        let _ = self.records.remove(index.unwrap_or(0));
    }

    pub(super) fn page_fault(&mut self, fault: PageFault, vm: Option<VmId>, now_ms: u64) -> Result {
        let vm = vm.filter(|_| !fault.is_firmwares);
        if fault.status == 0 {
            return self.wiped_fault(vm.ok_or(ENOENT)?, now_ms);
        }
        let explains = |record: &Record| {
            record.incident.page_fault.is_none()
                && vm.is_some_and(|vm| record.has_vm(vm))
                && record
                    .stream_faults()
                    .any(|it| it.exception().may_be_page_fault())
                && now_ms.saturating_sub(record.last_ms) < PAGE_FAULT_MS
                && (record.state == State::Open
                    || record.groups.iter().any(|it| it.facts.end.is_some()))
        };
        let record = self.join(self.newest(explains), now_ms)?;
        record.incident.page_fault = Some(fault);
        record.set_vm(vm);
        // If it has been reported, then under another cause.
        record.state = State::Open;
        Ok(())
    }

    /// Notes that Panthor ends `vm` for an interrupt whose fault a reset has wiped. That fault may
    /// have been another's, which had the address space before, so `vm` is a victim of the reset.
    fn wiped_fault(&mut self, vm: VmId, now_ms: u64) -> Result {
        let is_its_reset = |it: &Record| it.reset().is_some() && it.vm.is_none();
        let record = self.join(self.newest(is_its_reset), now_ms)?;
        record.set_vm(Some(vm));
        record.incident.firmware.get_or_insert(Firmware {
            symptom: Symptom::Unknown,
            reset: Reset::Done,
        });
        Ok(())
    }

    pub(super) fn gpu_fault(&mut self, exception: Exception, now_ms: u64) -> Result {
        let is_same = |it: &Record| it.state == State::Open && it.incident.gpu_fault.is_some();
        let record = self.join(self.newest(is_same), now_ms)?;
        record.incident.gpu_fault.get_or_insert(exception);
        Ok(())
    }

    /// Returns the record that holds `group` already, unless that is of a fault which it has survived.
    fn holding(&self, group: &Group<'_>) -> Option<usize> {
        self.newest(|record| {
            let own = record.group(group.identity());
            own.is_some_and(|own| record.state == State::Open || own.is_doomed())
        })
    }

    pub(super) fn stream_fault(
        &mut self,
        (group, slot): (&Group<'_>, u8),
        queue: Queue<'_>,
        fault: StreamFault,
        now_ms: u64,
    ) -> Result {
        let (vm, is_consequence) = (group.vm(), fault.exception().is_consequence());
        let is_cause = |record: &Record| {
            let has_page_fault = record.vm == Some(vm.id());
            match record.state {
                State::Open if is_consequence => record.has_vm(vm.id()),
                State::Open => has_page_fault,
                _ => has_page_fault && vm.has_faulted(),
            }
        };
        let index = self.holding(group).or_else(|| self.newest(is_cause));
        if index.is_none() && is_consequence && !fault.is_fatal {
            // What it follows from has been dealt with.
            return Err(ENOENT);
        }
        let record = self.join(index, now_ms)?;
        let order = record.faults;
        let own = record
            .add(group, slot)?
            .queues
            .get_mut(usize::from(queue.index()));
        let own = own.ok_or(ENOENT)?;
        // A queue keeps its first fault, unless that tells less. Panthor looks at one event twice.
        let weight = |it: StreamFault| (!it.exception().is_consequence(), it.is_fatal);
        if own.fault.is_none_or(|old| weight(old) < weight(fault)) {
            let order = own
                .fault
                .filter(|&old| weight(old).0)
                .map_or(order, |old| old.order);
            own.fault = Some(StreamFault { order, ..fault });
            own.job = queue.running_job();
            record.faults += 1;
        }
        Ok(())
    }

    /// Notes that the firmware has reported a fault from which it cannot recover, in no group.
    pub(super) fn unrecoverable(&mut self, now_ms: u64) -> Result {
        let record = self.join(self.newest(Record::awaits_reset), now_ms)?;
        record.incident.firmware.get_or_insert(Firmware {
            symptom: Symptom::Unrecoverable,
            reset: Reset::None,
        });
        Ok(())
    }

    pub(super) fn job_timeout(&mut self, group: u64) {
        self.timed_out[self.timeouts % self.timed_out.len()] = group;
        self.timeouts = self.timeouts.wrapping_add(1);
    }

    /// Returns why `group` counts as timed out, and the record of the work that starved it.
    fn timeout(
        &self,
        group: &Group<'_>,
        late: Option<WorkKind>,
        now_ms: u64,
    ) -> (Option<Timeout>, Option<usize>) {
        let hogs = |record: &Record| {
            record
                .groups
                .iter()
                .filter_map(|it| it.facts.end)
                .any(|end| {
                    end.timeout == Some(Timeout::Progress(Some(WorkKind::Dispatch)))
                        && now_ms.saturating_sub(end.at_ms) < Self::STARVED_MS
                })
        };
        let hog = self
            .newest(hogs)
            .filter(|_| late == Some(WorkKind::Fragment));
        if group.is_innocent() {
            (Some(Timeout::Innocent), None)
        } else if self.timed_out.contains(&group.identity()) {
            (Some(Timeout::Job), None)
        } else if group.is_destroyed() || group.queues().any(Queue::is_faulted) {
            // One that was doomed anyway is marked too, if the firmware does not stop it.
            (None, None)
        } else if hog.is_some() {
            (Some(Timeout::Starved), hog)
        } else {
            (Some(Timeout::Progress(late)), None)
        }
    }

    /// Fragment work whose timer runs out this soon after that of another group's compute work was
    /// kept waiting by it. Its own timer cannot have started afresh since.
    const STARVED_MS: u64 = 1_000;

    /// Records the end of `group`. `block` reads the output block of one of its streams.
    pub(super) fn end(
        &mut self,
        group: &Group<'_>,
        departure: &Departure,
        block: impl Fn(u8) -> Option<StreamBlock>,
        now_ms: u64,
    ) -> Result {
        let is_recorded = |it: &Record| {
            it.group(group.identity())
                .is_some_and(|it| it.facts.end.is_some())
        };
        if self.newest(is_recorded).is_some() {
            return Err(EEXIST);
        }
        let (timeout, hog) = match departure.is_timed_out {
            true => self.timeout(group, departure.late_work, now_ms),
            false => (None, None),
        };
        let (vm, is_innocent) = (group.vm(), timeout == Some(Timeout::Innocent));
        let has_fault = timeout.is_none();
        let index = (self.holding(group).filter(|_| has_fault))
            .or_else(|| self.newest(|it| it.vm == Some(vm.id()) && vm.has_faulted()))
            .or(hog);
        // Otherwise it has only been destroyed, which Panthor also does by ending it.
        if index.is_none()
            && has_fault
            && group.is_destroyed()
            && !group.queues().any(Queue::is_faulted)
        {
            return Err(ENOENT);
        }
        let is_failing =
            |it: &Record| it.reset() == Some(Reset::Begun) || (is_innocent && it.awaits_reset());
        let record = self.join(index.or_else(|| self.newest(is_failing)), now_ms)?;
        if is_innocent {
            record.incident.firmware.get_or_insert(Firmware {
                symptom: Symptom::NoStateChange(departure.slot),
                reset: Reset::None,
            });
        }

        let own: &mut GroupRecord = record.add(group, departure.slot)?;
        own.facts.end = Some(End {
            at_ms: now_ms,
            timeout,
            has_last_words: departure.has_last_words,
        });
        for (own, queue) in own.queues.iter_mut().zip(group.queues()) {
            (own.ring.insert, own.extract) = (queue.insert(), queue.extract());
            let job = queue.running_job();
            own.was_cut_short = job.is_some() || queue.was_cut_short();
            own.job = job.or(own.job);
            own.is_fatal = queue.is_faulted();
            own.block = block(queue.index());
        }
        Ok(())
    }

    pub(super) fn reset(&mut self, symptom: Symptom, now_ms: u64) -> Result {
        // A group that Panthor is ending for a fault is why, or else is no news.
        let is_cause = |record: &Record| {
            let is_ending = record.groups.iter().any(GroupRecord::is_doomed)
                || (record.vm.is_some() && record.groups.iter().all(|it| it.facts.end.is_none()));
            record.awaits_reset() || (record.state == State::Open && is_ending)
        };
        let record = self.join(self.newest(is_cause), now_ms)?;
        let earlier = record.incident.firmware.map(|it| it.symptom);
        record.incident.firmware = Some(Firmware {
            symptom: earlier.unwrap_or(symptom),
            reset: Reset::Begun,
        });
        Ok(())
    }

    pub(super) fn wake(&mut self) {
        for record in self.records_mut().filter(|it| it.awaits_reset()) {
            record.has_woken = true;
        }
    }

    /// Settles every failure of the firmware. Panthor tries again after a resume that has failed.
    pub(super) fn boot(&mut self, has_succeeded: bool, now_ms: u64) -> Result {
        let is_unsettled = |it: &Record| {
            matches!(it.reset(), Some(Reset::Begun | Reset::Failed)) || it.awaits_reset()
        };
        let newest = self.newest(is_unsettled);
        if newest.is_none() && has_succeeded {
            return Err(ENOENT);
        }
        let settle = |record: &mut Record| {
            record.incident.firmware = Some(Firmware {
                symptom: (record.incident.firmware).map_or(Symptom::NoBoot, |it| it.symptom),
                reset: match has_succeeded {
                    true => Reset::Done,
                    false => Reset::Failed,
                },
            });
        };
        let record = self.join(newest, now_ms)?;
        // That the GPU is lost is news, even if its failure has been reported.
        if !has_succeeded && record.reset() != Some(Reset::Failed) {
            record.state = State::Open;
        }
        settle(record);
        self.records_mut()
            .filter(|it| is_unsettled(it))
            .for_each(settle);
        Ok(())
    }

    /// Tells of each record that has become complete, and drops those that nothing needs any more.
    /// `activity` says of a group's identity whether the group is there, and then whether it has jobs.
    pub(super) fn take_notices(
        &mut self,
        now_ms: u64,
        activity: &dyn Fn(u64) -> Option<bool>,
    ) -> Result<Notices> {
        self.records.retain(|record| {
            record.state != State::Closed
                || now_ms.saturating_sub(record.last_ms) < KEPT_MS
                || record.awaits_reset()
                || record.reset() == Some(Reset::Failed)
                || record
                    .groups
                    .iter()
                    .any(|it| it.facts.end.is_some() && activity(it.facts.identity).is_some())
        });
        let mut notices = Notices::default();
        // The lists are small enough for `kmalloc()`, as they must be under this lock.
        notices.due.reserve(self.records.len())?;
        for record in self.records() {
            let has_report = record.event().is_some();
            let is_explained =
                |it: &&GroupRecord| has_report || it.timeout() == Some(Timeout::Starved);
            let ended = record.groups.iter().filter(|it| it.facts.end.is_some());
            let ended = ended.filter(is_explained).map(|it| it.facts.identity);
            let present = ended.filter(|&it| activity(it).is_some());
            (notices.explained).extend(present.map(|it| (it, record.incident.id)))?;
        }
        let is_running = |group| activity(group) == Some(true);
        for record in self.records.iter_mut() {
            if record.state == State::Told {
                record.state = State::Closed;
            } else if record.state == State::Open && record.is_complete(now_ms, &is_running) {
                record.state = State::Told;
                notices.due.extend(notice(record))?;
            }
            notices.is_unsettled |= record.state != State::Closed;
        }
        Ok(notices)
    }

    /// Returns the clients that have lost a group, which a report is still to read. `None` stands for
    /// any.
    pub(super) fn clients_at_stake(&self) -> Result<List<Option<u64>>> {
        let mut clients = List::new();
        for record in self.records().filter(|it| it.state != State::Closed) {
            let is_lost =
                |it: &&GroupRecord| record.vm.is_some() || it.is_doomed() || it.facts.end.is_some();
            let lost = record.groups.iter().filter(is_lost);
            clients.extend(lost.map(|it| Some(it.facts.client)))?;
            clients.extend((record.vm.is_some() && record.groups.is_empty()).then_some(None))?;
        }
        Ok(clients)
    }
}

fn notice(record: &Record) -> Option<Notice> {
    let event = record.event()?;
    let first = record.groups.first().map(|group| group.facts);
    let first = first.filter(|_| event == Event::Fault);
    Some(Notice {
        incident: record.incident.id,
        event,
        process: first.map_or(Process::default(), |it| it.process),
        context: first.and_then(|it| it.context).unwrap_or_default(),
    })
}
