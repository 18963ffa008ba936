// SPDX-License-Identifier: GPL-2.0

//! Copies Panthor's groups into a snapshot, without stopping the GPU or its clients.
//!
//! A group is a set of queues that the firmware schedules together. Walking their instructions can
//! take long, and Panthor's scheduler lock holds up every client. So the copy is optimistic, as
//! under a seqlock: note the state of each queue, walk with no lock held, then lock the group again
//! and compare. Panthor's locks are held only for one bounded piece at a time: a group's state, one
//! queue's jobs, or a page of memory.
//!
//! The invariant is that a queue is shown at a wait only if the evidence for that held both before
//! and after the walk. A queue that has moved is shown as running, with no position. A group that
//! was woken or given work is copied anew, [`RETRIES`] times at most. One that has been ended is
//! always copied anew, and one that is gone is left out.

use super::details::{Recorded, Sources};
use super::group::{GroupAccess, GroupName};
use super::incidents::Recorder;
use super::queue::{Change, QueueCopy};
use super::remains;
use super::survey::{for_each_group, id, owner, position};
use super::traces::TraceCache;
use crate::analysis::capture::isa::Architecture;
use crate::analysis::capture::{firmware, input};
use crate::analysis::collections::list::{Boxed, List};
use crate::analysis::snapshot::incident::QueueDetails;
use crate::analysis::snapshot::sharing::Page;
use crate::analysis::snapshot::{AddressSpace, GpuSource, Queue, Snapshot};
use crate::analysis::walk::{self, Budget, Traces, Walked};
use crate::device::coverage::Coverage;
use crate::device::scope::Scope;
use crate::gpu::access::read_slots;
use crate::gpu::backend::LockedGpu;
use crate::gpu::budget;
use crate::gpu::clients::Client;
use crate::kapi::gpu::BoundGpu;
use crate::kapi::panthor::{Group, JobBuffer, Panthor};
use kernel::prelude::*;
use kernel::sync::Arc;

/// How often a group is copied anew because it was woken or given work meanwhile.
const RETRIES: usize = 2;

/// What is kept from one snapshot to the next.
pub(super) struct Workspace {
    pub(super) jobs: JobBuffer,
    pub(super) traces: TraceCache,
    pub(super) recorder: Arc<Recorder>,
    /// As in a snapshot.
    pub(super) missing_probes: u8,
}

impl Workspace {
    fn sources<'a>(&'a self, locked: &LockedGpu<'a>) -> Sources<'a> {
        Sources {
            recorder: &self.recorder,
            submissions: locked.submissions,
        }
    }
}

pub(super) fn add_queues(
    locked: &LockedGpu<'_>,
    panthor: &Panthor,
    workspace: &mut Workspace,
    architecture: Architecture,
    coverage: Coverage,
    snapshot: &mut Snapshot,
) -> Result {
    snapshot.gpu_source = GpuSource::Panthor;
    let outcome = add_groups(locked, panthor, workspace, architecture, coverage, snapshot);
    if !coverage.is_for_verdicts() {
        return outcome;
    }
    snapshot.missing_probes = workspace.missing_probes;
    let sources = workspace.sources(locked);
    let has_crashed = snapshot.queues.iter().any(Queue::is_on_slot)
        && (locked.gpu.if_awake())
            .is_some_and(|mut registers| firmware::has_crashed(&mut registers));
    outcome.and(remains::add(
        sources,
        coverage.incident,
        has_crashed,
        snapshot,
    ))
}

#[inline(never)]
fn add_groups(
    locked: &LockedGpu<'_>,
    panthor: &Panthor,
    workspace: &mut Workspace,
    architecture: Architecture,
    coverage: Coverage,
    snapshot: &mut Snapshot,
) -> Result {
    // The other half is for the locks, and for listing what has been traced.
    let tracing = coverage.deadline.halfway();
    let has_time = || tracing.allows_more();
    let mut copier = Copier {
        locked,
        panthor,
        workspace,
        snapshot,
        architecture,
        coverage,
        roots: List::new(),
        copied: List::new(),
        sharing: List::new(),
    };
    for mut round in coverage.rounds() {
        for client in locked.clients.list() {
            let mut budget = budget::for_client().until(&has_time);
            let (groups, has_several) = copier.groups_with_work(client)?;
            for (name, pid) in groups.into_items() {
                let is_in = |scope: Scope| scope.has_gpu_group(client.context, pid);
                if round.takes(is_in, copier.snapshot)? {
                    unless_gone(copier.add_group(client, name, &mut budget))?;
                }
            }
            if has_several {
                copier.read_awaited_again()?;
            }
            copier.copied.truncate(0);
        }
    }
    copier.copied = core::mem::take(&mut copier.sharing);
    copier.read_awaited_again()
}

fn unless_gone(outcome: Result) -> Result {
    match outcome {
        Err(ENOENT) => Ok(()),
        other => other,
    }
}

struct Copier<'a> {
    locked: &'a LockedGpu<'a>,
    panthor: &'a Panthor,
    workspace: &'a mut Workspace,
    snapshot: &'a mut Snapshot,
    architecture: Architecture,
    coverage: Coverage,
    /// The top page table of each address space so far, whose number is its place here.
    roots: List<u64>,
    /// The place in the snapshot, and the group, of each queue of the present client.
    copied: List<(usize, GroupName)>,
    /// The same for the queues, of any client, whose groups use objects in a dma-buf.
    sharing: List<(usize, GroupName)>,
}

impl<'a> Copier<'a> {
    /// Lists the groups of `client` that have unfinished work, each with its owner's pid, and
    /// says whether it has more than one group in all.
    fn groups_with_work(&self, client: &Client) -> Result<(List<(GroupName, u32)>, bool)> {
        let (mut groups, mut count) = (List::new(), 0_usize);
        for_each_group(self.panthor, client, self.locked.deadline, |group| {
            count += 1;
            let has_work = |queue| position(queue, queue.oldest_job().as_ref()).is_some();
            let name = GroupName {
                client: client.id,
                handle: group.handle(),
                identity: group.identity(),
            };
            Ok(groups.extend((group.queues().any(has_work)).then_some((name, group.owner().0)))?)
        })?;
        Ok((groups, count > 1))
    }

    fn access(&self, name: GroupName) -> GroupAccess<'a> {
        GroupAccess {
            gpu: self.locked.gpu,
            panthor: self.panthor,
            name,
            deadline: self.locked.deadline,
        }
    }

    fn add_group(&mut self, client: &Client, name: GroupName, budget: &mut Budget<'_>) -> Result {
        let access = self.access(name);
        let space = self.space(access.root_table()?)?;
        let mut traces = self.workspace.traces.take(name);
        let mut retries = RETRIES;
        // Once the retries are used up, only the group's end forces another copy, and it ends once.
        let (copies, walks) = loop {
            let mut copies = self.copy_queues(client, access, space)?;
            budget::start_group(budget);
            match self.walk(access, &mut copies, &mut traces, budget, retries != 0)? {
                Some(walks) => break (copies, walks),
                None => retries = retries.saturating_sub(1),
            }
            traces.give_back(budget);
        };

        let positions = List::collect(copies.iter().filter_map(|copy| copy.position))?;
        self.workspace.traces.keep(name, positions, traces);
        let first = self.snapshot.queues.len();
        for (copy, walked) in copies.into_items().zip(walks.into_items()) {
            let queue = copy.finish(walked);
            if queue.is_unfinished() {
                let place = self.snapshot.queues.len();
                self.snapshot.queues.push(queue)?;
                self.copied.push((place, name))?;
            }
        }
        match self.coverage.is_for_verdicts() {
            true => self.add_frames(access, first),
            false => Ok(()),
        }
    }

    /// Looks up the objects of the snapshot's queues from `first` on, which are those of one group.
    #[inline(never)]
    fn add_frames(&mut self, access: GroupAccess<'_>, first: usize) -> Result {
        let Snapshot { queues, frames, .. } = &mut *self.snapshot;
        let known = frames.len();
        access.add_frames(
            &Page::used_by(queues.get(first..).unwrap_or_default())?,
            frames,
        )?;
        if frames.iter().skip(known).any(|frame| frame.is_exported) {
            (self.sharing).extend((first..queues.len()).map(|place| (place, access.name)))?;
        }
        Ok(())
    }

    fn space(&mut self, root: u64) -> Result<AddressSpace> {
        let known = self.roots.iter().rposition(|&known| known == root);
        let number = known.unwrap_or(self.roots.len());
        if known.is_none() {
            self.roots.push(root)?;
        }
        Ok(AddressSpace::Gpu(number.try_into()?))
    }

    #[inline(never)]
    fn copy_queues(
        &mut self,
        client: &Client,
        access: GroupAccess<'_>,
        space: AddressSpace,
    ) -> Result<List<QueueCopy>> {
        let LockedGpu {
            device,
            gpu,
            samples,
            ..
        } = *self.locked;
        let mut copies = List::new();
        let group = access.lock()?;
        for queue in group.queues() {
            let blank = Queue::new(id(client, &group, queue), owner(&group), space);
            copies.push(QueueCopy::new(blank, gpu, &group, queue))?;
        }
        add_status_words(gpu, &group, &mut copies)?;
        self.add_record(&group, &mut copies)?;
        let vm = group.vm().id();
        drop(group);

        for (index, copy) in copies.iter_mut().enumerate() {
            let group = access.lock()?;
            let jobs = copy.gather(
                group.queues().nth(index).ok_or(ENOENT)?,
                &mut self.workspace.jobs,
            );
            drop(group);
            if let Some(position) = copy.position {
                copy.queue.progress = samples.progress(position, device);
            }
            copy.add_jobs(&jobs)?;
            drop(jobs);
            if self.coverage.is_for_verdicts() {
                let pacing = copy.position.and_then(|position| samples.pacing(position));
                let pace = (pacing, self.panthor.progress_timer_ms());
                copy.ask((self.sources(), vm), pace, self.coverage.has_excerpts())?;
            }
        }
        Ok(copies)
    }

    fn sources(&self) -> Sources<'_> {
        self.workspace.sources(self.locked)
    }

    /// Adds what the probes have seen of `group`. Under its lock, they see no more.
    #[inline(never)]
    fn add_record(&self, group: &Group<'_>, copies: &mut [QueueCopy]) -> Result {
        let recorder = &*self.workspace.recorder;
        let record = recorder.group(group.identity());
        if group.ending().is_some() {
            recorder.find_buffer(group.vm());
        }
        let Some((Some(incident), record)) = record.map(|(id, it)| (recorder.incident(id), it))
        else {
            let cause = recorder.presumed_cause(group);
            for copy in copies.iter_mut().filter(|_| cause.is_some()) {
                copy.queue.details = Some(Boxed::new(QueueDetails {
                    incident: cause,
                    ..QueueDetails::default()
                })?);
            }
            return Ok(());
        };
        for (index, copy) in (0..).zip(copies) {
            if let Some(recorded) = Recorded::new(&incident, &record, index) {
                let question = match self.coverage.is_for_verdicts() {
                    true => {
                        recorded.question(self.architecture.major(), self.coverage.has_excerpts())
                    }
                    false => input::Question::default(),
                };
                copy.add_record(recorded, self.sources(), question)?;
            }
        }
        Ok(())
    }

    /// Walks the queues of `copies`, unless they no longer describe the group.
    #[inline(never)]
    fn walk(
        &self,
        access: GroupAccess<'_>,
        copies: &mut [QueueCopy],
        traces: &mut Traces,
        budget: &mut Budget<'_>,
        may_retry: bool,
    ) -> Result<Option<List<Walked>>> {
        let memory = &mut access.memory();
        let mut is_still = true;
        self.describe(copies, is_still, |group| {
            Ok(traces.update(memory, group, budget)?)
        })?;

        // A further round follows only the loss of some evidence, which never returns, so this ends.
        let mut walks = None::<List<Walked>>;
        loop {
            memory.outcome?;
            let group = access.lock()?;
            let mut change = Change::None;
            for (copy, queue) in copies.iter_mut().zip(group.queues()) {
                change = change.max(copy.catch_up(access.gpu, &group, queue));
            }
            drop(group);
            // A wait that is blamed on a job which is missing would be worse than a new attempt.
            let has_wait = copies.iter().any(QueueCopy::has_wait);
            match change {
                Change::Ended => return Ok(None),
                Change::Woken if may_retry => return Ok(None),
                Change::Submitted if may_retry && has_wait => return Ok(None),
                _ => {}
            }

            let was_still = is_still;
            is_still &= change == Change::None;
            let mut is_stale = was_still != is_still || change > Change::Submitted;
            for (copy, walked) in copies
                .iter_mut()
                .zip(walks.iter().flat_map(|all| all.iter()))
            {
                is_stale |= copy.fall_back_on_record(walked);
            }
            if let Some(walks) = walks.filter(|_| !is_stale) {
                return Ok(Some(walks));
            }
            let list = |group: &input::Group<'_>| Ok(traces.list(memory, group, budget)?);
            walks = Some(self.describe(copies, is_still, list)?);
        }
    }

    /// Shows `work` the group of `copies`, in the walk's terms.
    fn describe<T>(
        &self,
        copies: &[QueueCopy],
        is_still: bool,
        work: impl FnOnce(&input::Group<'_>) -> Result<T>,
    ) -> Result<T> {
        work(&input::Group {
            architecture: self.architecture,
            queues: &List::collect(copies.iter().map(QueueCopy::input))?,
            caches_clean: self.locked.gpu.is_asleep(),
            is_still,
        })
    }

    /// Reads the objects that the `copied` queues wait for once more. A writer in a group that was
    /// copied later may have run in between, and so be missing.
    fn read_awaited_again(&mut self) -> Result {
        for index in 0..self.copied.len() {
            let (place, name) = self.copied[index];
            let memory = &mut self.access(name).memory();
            let queue = self.snapshot.queues.get_mut(place).ok_or(EINVAL)?;
            if walk::read_again(memory, &mut queue.operations)? {
                queue.progress.note_movement();
            }
            unless_gone(memory.outcome)?;
        }
        Ok(())
    }
}

/// Asks the registers, which are the authority for a group on a slot.
fn add_status_words(gpu: &BoundGpu, group: &Group<'_>, copies: &mut [QueueCopy]) -> Result {
    let Some(mut registers) = group.slot().and_then(|_| gpu.if_awake()) else {
        return Ok(());
    };
    let slots = match read_slots(gpu, &mut registers, group.slot()) {
        // The records are enough to go on with.
        Err(EIO) => return Ok(()),
        slots => slots?,
    };
    for stream in slots.iter().flat_map(|slot| slot.streams.iter()) {
        if let Some(copy) = copies.get_mut(usize::from(stream.index)) {
            copy.add_status_words(stream);
        }
    }
    Ok(())
}
