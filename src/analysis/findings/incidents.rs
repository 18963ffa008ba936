// SPDX-License-Identifier: GPL-2.0

//! Picks the culprit of each incident, and puts its other queues behind it.
//!
//! One event ends many queues. A page fault stops its whole address space, a fault or a timeout ends
//! its group, and a reset may end every group on a slot. Panthor marks them much alike, and the queue
//! that gets CS_FATAL after a page fault may be a bystander. So the first event decides:
//!
//! 1. A page fault: the queues that could have made the access. If several could, they are peers.
//! 2. A stream fault that is not inherited: the first.
//! 3. A request for tiler memory that made no sense.
//! 4. A timeout that came before any trouble with the firmware.
//! 5. Otherwise the firmware, or the GPU as a whole.

use super::blockage::Blockage;
use super::own_work;
use super::sim_queue::SimQueue;
use super::verdict::{Cause, Diagnosis};
use crate::analysis::capture::isa::{Architecture, Instruction};
use crate::analysis::capture::page_table::PAGE_SIZE;
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::fault::{PageFault, StreamFault, Unit};
use crate::analysis::snapshot::incident::{Incident, QueueDetails, Symptom, Timeout};
use crate::analysis::snapshot::work::{Excerpt, WorkKind};
use crate::analysis::snapshot::{Action, Queue, Root, Snapshot, BLOCKED_ON_SYNC_WAIT};

/// A queue that has a part in an incident.
#[derive(Clone, Copy)]
struct Party<'a> {
    incident: u32,
    sim: usize,
    queue: &'a Queue,
    details: &'a QueueDetails,
}

struct Linker<'l, 'a> {
    sims: &'l mut [SimQueue<'a>],
    blockages: &'l mut List<Blockage<'a>>,
}

/// A root cause that lies in no queue.
pub(super) struct QueuelessRoot<'a> {
    pub(super) root: Root,
    pub(super) cause: Cause,
    pub(super) incident: &'a Incident,
}

/// Who may have caused an incident.
enum Culprits<'a> {
    /// Any of these, the likeliest first. If there are none, the culprit is not known.
    Queues(List<Party<'a>>),
    Gpu,
}

/// Rearranges the blockages of the queues that have a part in an incident, and returns the roots of
/// the incidents in which no queue is at fault.
pub(super) fn link<'a>(
    snapshot: &'a Snapshot,
    sims: &mut [SimQueue<'a>],
    blockages: &mut List<Blockage<'a>>,
) -> Result<List<QueuelessRoot<'a>>, OutOfMemory> {
    let mut all = List::collect(sims.iter().enumerate().filter_map(|(index, sim)| {
        Some(Party {
            incident: sim.queue.incident()?,
            sim: index,
            queue: sim.queue,
            details: sim.queue.details.as_deref()?,
        })
    }))?;
    sort_by_key(&mut all, |party| (party.incident, party.sim));
    let (mut linker, mut queueless) = (Linker { sims, blockages }, List::new());
    let mut next_number = 0u8;
    for (index, incident) in snapshot.incidents.iter().enumerate() {
        if (snapshot.incidents[..index].iter()).any(|earlier| earlier.id == incident.id) {
            continue;
        }
        let start = all.partition_point(|party| party.incident < incident.id);
        let parties = &all[start..all.partition_point(|party| party.incident <= incident.id)];
        let number = next_number;
        next_number = number.wrapping_add(may_lack_culprit(incident, parties).into());
        let (cause, root) = match culprits(snapshot, incident, parties)? {
            Some((cause, Culprits::Gpu)) => (cause, Root::Gpu(number)),
            Some((cause, Culprits::Queues(none))) if none.is_empty() => {
                (cause, Root::Unknown(number))
            }
            Some((cause, Culprits::Queues(culprits))) => {
                linker.blame(cause, &culprits, parties)?;
                continue;
            }
            None => {
                linker.explain_timeout(parties)?;
                continue;
            }
        };
        linker.put_behind(root, cause, parties)?;
        queueless.push(QueuelessRoot {
            root,
            cause,
            incident,
        })?;
    }
    Ok(queueless)
}

/// Says whether the root of `incident` may be no queue. Each such incident has a number of its own,
/// which is part of the root's name in stored reports.
fn may_lack_culprit(incident: &Incident, parties: &[Party<'_>]) -> bool {
    let has_suspect = parties.iter().any(|party| !party.details.is_outsider);
    (incident.page_fault.as_ref()).is_some_and(|fault| fault.is_firmwares || !has_suspect)
        || incident.firmware.is_some()
        || incident.gpu_fault.is_some()
}

/// Returns the first event of `incident` and who may have caused it, unless that is a timeout.
fn culprits<'a>(
    snapshot: &Snapshot,
    incident: &Incident,
    parties: &[Party<'a>],
) -> Result<Option<(Cause, Culprits<'a>)>, OutOfMemory> {
    let all = || parties.iter().copied();
    let first_fault = all()
        .filter_map(|party| Some((own_fault(party.details)?.order, party)))
        .min_by_key(|&(order, _)| order);
    let is_senseless = |party: &Party<'_>| party.details.heap.is_some_and(|it| it.limits.is_none());
    let is_silent = (incident.firmware)
        .is_some_and(|it| !matches!(it.symptom, Symptom::NoStateChange(_) | Symptom::Unknown));
    let timed_out_first = all().any(|party| match party.details.timeout {
        Some(Timeout::Progress(_)) => true,
        // A firmware that has died lets any job time out.
        Some(Timeout::Job) => !is_silent,
        _ => false,
    });

    let only = |party| List::collect([party]).map(Culprits::Queues);
    Ok(Some(
        match (&incident.page_fault, first_fault, all().find(is_senseless)) {
            (Some(fault), ..) if fault.is_firmwares => (Cause::PageFault, Culprits::Gpu),
            (Some(fault), ..) => {
                let suspects = may_have_accessed(snapshot, fault, parties)?;
                (Cause::PageFault, Culprits::Queues(suspects))
            }
            _ if incident.gpu_fault.is_some() => (Cause::GpuFault, Culprits::Gpu),
            (_, Some((_, party)), _) => (Cause::StreamFault, only(party)?),
            (.., Some(party)) => (Cause::TilerHeap, only(party)?),
            _ if incident.firmware.is_some() && !timed_out_first => {
                (Cause::Firmware, Culprits::Gpu)
            }
            _ => return Ok(None),
        },
    ))
}

fn own_fault(details: &QueueDetails) -> Option<StreamFault> {
    (details.fault).filter(|fault| !fault.exception().is_consequence())
}

/// How well the state of a queue fits an access.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// It had no work at all in that address space.
    Idle,
    /// It had none that the unit does.
    Poor,
    /// It had such work, or may have had.
    Possible,
    /// It stands at an access to that very page.
    Exact,
}

/// Returns the parties that fit `fault` best, the likeliest first.
fn may_have_accessed<'a>(
    snapshot: &Snapshot,
    fault: &PageFault,
    parties: &[Party<'a>],
) -> Result<List<Party<'a>>, OutOfMemory> {
    let architecture = (snapshot.architecture).and_then(|major| Architecture::new(major).ok());
    let unit = fault.unit(snapshot.architecture);
    let is_in_page = |address: u64| address / PAGE_SIZE == fault.address / PAGE_SIZE;
    let fit = |party: &Party<'_>| {
        let Party { queue, details, .. } = *party;
        let started = queue.operations.iter().take_while(|it| it.started);
        let mut started = started.filter_map(|operation| match operation.action {
            Action::Sync(access) => Some(access),
            _ => None,
        });
        let is_parked = started.clone().any(|access| access.op.is_wait())
            || (queue.stream).is_some_and(|it| it.blocked_reason == Some(BLOCKED_ON_SYNC_WAIT));
        let touches = started.any(|access| access.address.is_some_and(is_in_page))
            || (details.excerpt.as_ref().zip(architecture))
                .is_some_and(|(at, architecture)| accesses(at, architecture).any(is_in_page));
        let may_run = |kind: Option<WorkKind>| {
            let suspects = details.work.map(|work| work.suspects);
            suspects.is_none_or(|suspects| {
                suspects.is_some_and(|it| it.has_others || kind.is_none_or(|kind| kind == it.kind))
            })
        };
        match unit {
            _ if !queue.is_unfinished() => Fit::Idle,
            Unit::FrontEnd | Unit::Other if touches => Fit::Exact,
            Unit::FrontEnd | Unit::Other if !is_parked => Fit::Possible,
            Unit::ShaderCore | Unit::Other if may_run(None) => Fit::Possible,
            Unit::Tiler if may_run(Some(WorkKind::Draw)) => Fit::Possible,
            _ => Fit::Poor,
        }
    };
    let queues = parties.iter().filter(|party| !party.details.is_outsider);
    let best = queues.clone().map(fit).max();
    let mut suspects = List::collect(queues.copied().filter(|it| Some(fit(it)) == best))?;
    // On an RK3588, the stream whose shader faulted got a recoverable fault.
    sort_by_key(&mut suspects, |party| {
        let fault = own_fault(party.details);
        (fault.is_none_or(|fault| fault.is_fatal), party.sim)
    });
    Ok(suspects)
}

/// Lists the addresses that a stream touches at its position: the instruction's, and its operand's.
fn accesses(at: &Excerpt, architecture: Architecture) -> impl Iterator<Item = u64> {
    let operand = match at
        .word()
        .map(|word| Instruction::decode(word, architecture))
    {
        Some(Instruction::Load(transfer) | Instruction::Store(transfer)) => {
            (at.pair(transfer.base)).map(|base| base.wrapping_add_signed(transfer.offset.into()))
        }
        Some(Instruction::Sync(sync)) => at.pair(sync.address),
        Some(Instruction::Call(buffer) | Instruction::Jump(buffer)) => at.pair(buffer.address),
        _ => None,
    };
    operand.into_iter().chain([at.position])
}

impl<'a> Linker<'_, 'a> {
    /// Makes a queue's end its decisive blockage, with a `diagnosis` or behind `next`.
    fn end(
        &mut self,
        party: &Party<'a>,
        diagnosis: Option<Diagnosis>,
        next: Option<usize>,
    ) -> Result<usize, OutOfMemory> {
        let sim = &mut self.sims[party.sim];
        let end = sim.end.unwrap_or(self.blockages.len());
        if sim.end.replace(end).is_none() {
            self.blockages.push(Blockage::new(party.queue, sim.at))?;
        }
        // Whoever needs its writes stands behind either.
        for blockage in [Some(end), sim.blockage.replace(end)].into_iter().flatten() {
            let blockage = &mut self.blockages[blockage];
            (blockage.diagnosis, blockage.next) = (None, Some(end));
        }
        (self.blockages[end].diagnosis, self.blockages[end].next) = (diagnosis, next);
        Ok(end)
    }

    fn blame(
        &mut self,
        cause: Cause,
        culprits: &[Party<'a>],
        parties: &[Party<'a>],
    ) -> Result<(), OutOfMemory> {
        let mut root = None;
        for culprit in culprits {
            let end = self.end(culprit, Some(Diagnosis::of(cause)), None)?;
            self.blockages[end].leader = root;
            root = root.or(Some(end));
        }
        let is_victim = |party: &&Party<'_>| culprits.iter().all(|it| it.sim != party.sim);
        for victim in parties.iter().filter(is_victim) {
            self.end(victim, None, root)?;
        }
        Ok(())
    }

    /// Makes all `parties` the victims of a `root` that is no queue. Their chains end with them, and
    /// the first of them leads the finding.
    fn put_behind(
        &mut self,
        root: Root,
        cause: Cause,
        parties: &[Party<'a>],
    ) -> Result<(), OutOfMemory> {
        let mut leader = None;
        for victim in parties {
            let end = self.end(victim, Some(Diagnosis::of(cause)), None)?;
            (self.blockages[end].behind_root, self.blockages[end].leader) = (Some(root), leader);
            leader = leader.or(Some(end));
        }
        Ok(())
    }

    /// Leaves the queues that timed out as they stood, but those that only fell with them are victims.
    fn explain_timeout(&mut self, parties: &[Party<'a>]) -> Result<(), OutOfMemory> {
        let own_work = |linker: &Self, party: &Party<'_>| {
            let sim = &linker.sims[party.sim];
            let deferred = sim.free_writes.map(|writes| writes.blockage);
            let is_own = |&at: &usize| {
                let blockage = &linker.blockages[at];
                blockage.awaited.is_none() && blockage.diagnosis.is_some()
            };
            (sim.blockage.filter(is_own)).or(deferred.filter(is_own))
        };
        let fell = |party: &&Party<'_>| {
            !matches!(
                party.details.timeout,
                Some(Timeout::Job | Timeout::Progress(_))
            )
        };
        let timed_out = || parties.iter().filter(|party| !fell(party));
        let by_timer =
            |party: &&Party<'_>| matches!(party.details.timeout, Some(Timeout::Progress(_)));

        // The timer says that some work did not end, though maybe not which.
        let working = || {
            timed_out()
                .filter(by_timer)
                .filter_map(|it| Some((it, own_work(self, it)?)))
        };
        let has_cause = |at: usize| {
            self.blockages[at]
                .diagnosis
                .is_some_and(|it| it.cause.is_some())
        };
        let may_run = |party: &Party<'_>| party.details.work.is_none_or(|it| it.suspects.is_some());
        let named = working().any(|(_, at)| has_cause(at));
        let late =
            working().filter(|&(party, at)| if named { has_cause(at) } else { may_run(party) });
        let late = List::collect(late.map(|(_, at)| at))?;
        let others = List::collect(working().map(|(_, at)| at).filter(|at| !late.contains(at)))?;
        for (index, &at) in late.iter().enumerate().filter(|_| !named) {
            self.blockages[at].diagnosis = Some(Diagnosis::of(Cause::Shader));
            self.blockages[at].leader = late.first().copied().filter(|_| index != 0);
        }
        for &at in others.iter().filter(|_| !late.is_empty()) {
            (self.blockages[at].diagnosis, self.blockages[at].next) = (None, late.first().copied());
        }

        // One that was caught between a write and its wake-up has spent its time waiting.
        let long_job = Some(Diagnosis::of(Cause::LongJob));
        for group in parties.chunk_by(|a, b| a.queue.id.group() == b.queue.id.group()) {
            let mut busy = group.iter().filter_map(|it| own_work(self, it));
            let busy = busy.find(|&at| self.blockages[at].diagnosis == long_job);
            for at in group.iter().filter_map(|it| self.sims[it.sim].blockage) {
                let blockage = &mut self.blockages[at];
                if busy.is_some() && blockage.awaited.is_some() && blockage.diagnosis == long_job {
                    (blockage.diagnosis, blockage.next) = (None, busy);
                }
            }
        }

        // Only the end of a chain will do: any other may stand behind one of those that fell.
        let blockages =
            timed_out().filter_map(|it| own_work(self, it).or(self.sims[it.sim].blockage));
        let ends = blockages.filter_map(|at| Some((self.blockages[at].diagnosis?.rank(), at)));
        let root = (late.first().copied()).or(ends.min().map(|(_, at)| at));
        for victim in parties.iter().filter(fell).filter(|_| root.is_some()) {
            self.end(victim, None, root)?;
        }
        Ok(())
    }
}

/// Puts a tiler that was refused memory behind the queue of its group that would give some back, if
/// that is held up by something else. Returns whether it has changed anything.
pub(super) fn link_tilers(sims: &[SimQueue<'_>], blockages: &mut [Blockage<'_>]) -> bool {
    let mut has_changed = false;
    for group in sims.chunk_by(|a, b| a.queue.id.group() == b.queue.id.group()) {
        for tiler in group {
            let deferred = tiler.free_writes.map(|writes| writes.blockage);
            let lacks_heap = |&at: &usize| {
                let heap = tiler.queue.details.as_deref().and_then(|it| it.heap);
                blockages[at].diagnosis == Some(Diagnosis::of(Cause::TilerHeap))
                    && heap.is_some_and(|heap| heap.limits.is_some())
            };
            let Some(own) = [tiler.blockage, deferred]
                .into_iter()
                .flatten()
                .find(lacks_heap)
            else {
                continue;
            };
            let draws = |sim: &&SimQueue<'_>| {
                let details = sim.queue.details.as_deref();
                details
                    .and_then(|it| it.work)
                    .is_some_and(|it| it.has_fragment)
                    && !details.is_some_and(own_work::lacks_heap)
            };
            let mut helpers = group.iter().filter(draws).filter_map(|sim| sim.blockage);
            if let Some(helper) = helpers.find(|&at| blockages[at].end != own) {
                let blockage = &mut blockages[own];
                (blockage.diagnosis, blockage.next) = (None, Some(helper));
                (blockage.lacks_heap, has_changed) = (true, true);
            }
        }
    }
    has_changed
}
