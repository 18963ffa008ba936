// SPDX-License-Identifier: GPL-2.0

//! The queues in Panthor's records: those of every group, on a slot or not.
//!
//! Panthor's locks are held for one group at a time.

use super::access::{read_slots, Ram};
use super::clients::Client;
use super::draft::Draft;
use super::progress::{Activity, Mark, Position};
use super::{Look, GROUP_STEPS};
use crate::analysis::isa::Architecture;
use crate::analysis::list::List;
use crate::analysis::page_table::{GpuMemory, Mapped, PageTable};
use crate::analysis::snapshot::{self, AddressSpace, GpuSource, Process, QueueId, Snapshot};
use crate::analysis::walk::{self, walk_group, Budget, Walked};
use crate::coverage::Coverage;
use crate::deadline::Deadline;
use crate::kapi::gpu::Bound;
use crate::kapi::panthor::{Group, Job, Panthor, Queue};
use crate::process;
use kernel::prelude::*;

/// The most steps that the walks of one client take. No client can use up another's.
const CLIENT_STEPS: u32 = 4 * GROUP_STEPS;

/// A group may always take these, so one endless stream does not hide its client's other groups.
const LEAST_GROUP_STEPS: u32 = 1 << 13;

/// What came of a visit to a group.
enum Visit {
    Done,
    /// It took long enough that Panthor should get its locks before the next.
    DoneSlowly,
    /// One of the group's locks is taken.
    Again,
}

/// Visits each group of `client`, locked.
fn for_each_group(
    panthor: &Panthor,
    client: &Client,
    deadline: Deadline,
    mut visit: impl FnMut(&Group<'_>) -> Result<Visit>,
) -> Result {
    if !client.has_groups {
        return Ok(());
    }
    let lock = |handle| panthor.try_clients()?.try_group(client.id, handle);
    let mut handle = 0;
    while let Some(group) = deadline.retry(|| lock(handle).ok())? {
        let (visited, outcome) = (group.handle(), visit(&group)?);
        drop(group);
        if !matches!(outcome, Visit::Done) {
            deadline.pause()?;
        }
        if !matches!(outcome, Visit::Again) {
            handle = visited.saturating_add(1);
        }
    }
    Ok(())
}

fn owner(group: &Group<'_>) -> Process {
    let (pid, comm) = group.owner();
    process::new(pid, &comm)
}

fn id(client: &Client, group: &Group<'_>, queue: Queue<'_>) -> QueueId {
    QueueId::Gpu {
        context: client.context,
        group: group.handle(),
        index: queue.index(),
    }
}

/// Returns where `queue` stands, if it has work left.
fn position(queue: Queue<'_>, oldest: Option<&Job>) -> Option<Position> {
    let (count, activity) = match oldest {
        Some(job) if job.scheduled.is_some() => (job.finished.seqno(), Activity::Held),
        Some(job) => (job.finished.seqno(), Activity::Started),
        None if queue.was_cut_short() => (0, Activity::Ended),
        None => return None,
    };
    Some(Position {
        queue: queue.identity(),
        count,
        activity,
    })
}

pub(super) fn survey(look: &Look<'_>, panthor: &Panthor) -> Result<List<Mark>> {
    let mut marks = List::new();
    for client in look.state.clients.list() {
        for_each_group(panthor, client, look.deadline, |group| {
            for queue in group.queues() {
                let oldest = queue.oldest_job();
                if let Some(position) = position(queue, oldest.as_ref()) {
                    marks.push(Mark {
                        group: group.identity(),
                        job: oldest.map(|job| job.finished),
                        exception: queue.exception(),
                        ..Mark::new(position, id(client, group, queue), owner(group))
                    })?;
                }
            }
            Ok(Visit::Done)
        })?;
    }
    Ok(marks)
}

pub(super) fn snapshot(
    look: &mut Look<'_>,
    panthor: &Panthor,
    architecture: Architecture,
    coverage: Coverage,
    snapshot: &mut Snapshot,
) -> Result {
    snapshot.gpu_source = GpuSource::Panthor;
    let clients = List::collect(look.state.clients.list().iter().copied())?;
    let mut copier = Copier {
        look,
        snapshot,
        architecture,
        address_bits: panthor.address_bits(),
        roots: List::new(),
        steps: 0,
    };
    for mut round in coverage.rounds() {
        for client in clients.iter() {
            copier.steps = CLIENT_STEPS;
            for_each_group(panthor, client, coverage.deadline, |group| {
                let (pid, _) = group.owner();
                if round.takes(
                    |scope| scope.has_gpu_group(client.context, pid),
                    copier.snapshot,
                )? {
                    copier.add_group(client, group)
                } else {
                    Ok(Visit::Done)
                }
            })?;
        }
    }
    Ok(())
}

/// Copies groups into a snapshot.
struct Copier<'a, 'b> {
    look: &'a mut Look<'b>,
    snapshot: &'a mut Snapshot,
    architecture: Architecture,
    address_bits: u8,
    /// The top page table of each address space so far, whose number is its place here.
    roots: List<u64>,
    /// What the present client has left.
    steps: u32,
}

impl Copier<'_, '_> {
    fn add_group(&mut self, client: &Client, group: &Group<'_>) -> Result<Visit> {
        let has_work = |queue| position(queue, queue.oldest_job().as_ref()).is_some();
        if !group.queues().any(has_work) {
            return Ok(Visit::Done);
        }
        let Ok(tables) = group.try_page_tables() else {
            return Ok(Visit::Again);
        };
        let space = self.space(tables.root())?;
        let mut drafts = List::new();
        for queue in group.queues() {
            let copy = snapshot::Queue::new(id(client, group, queue), owner(group), space);
            drafts.push(self.draft(copy, group, queue)?)?;
        }
        add_status_words(self.look.gpu, group, &mut drafts)?;

        let table = PageTable::new(tables.root(), self.address_bits).ok_or(EIO)?;
        let mut ram = Ram::of(self.look.gpu);
        let memory = &mut Mapped::new(&mut ram, table);
        let mut walks = self.walk(memory, &drafts)?;
        let mut stale = false;
        for (draft, walked) in drafts.iter_mut().zip(walks.iter()) {
            stale |= draft.fall_back_on_record(walked);
        }
        if stale {
            walks = self.walk(memory, &drafts)?;
        }

        for (draft, walked) in drafts.into_items().zip(walks.into_items()) {
            let queue = draft.finish(walked);
            if queue.is_unfinished() {
                self.snapshot.queues.push(queue)?;
            }
        }
        Ok(Visit::DoneSlowly)
    }

    fn space(&mut self, root: u64) -> Result<AddressSpace> {
        let known = self.roots.iter().rposition(|&known| known == root);
        let number = known.unwrap_or(self.roots.len());
        if known.is_none() {
            self.roots.push(root)?;
        }
        Ok(AddressSpace::Gpu(number.try_into()?))
    }

    fn draft(
        &mut self,
        copy: snapshot::Queue,
        group: &Group<'_>,
        queue: Queue<'_>,
    ) -> Result<Draft> {
        let (state, device) = (&mut *self.look.state, self.look.device);
        let exception = state.marks.exception(queue.identity());
        let mut draft = Draft::new(copy, self.look.gpu, group, queue, exception);
        state.jobs.gather(queue, |jobs, complete| {
            if let Some(position) = position(queue, jobs.list().first()) {
                draft.queue.progress = state.marks.progress(position, device);
            }
            draft.add_jobs(jobs, complete)
        })?;
        Ok(draft)
    }

    fn walk(&mut self, memory: &mut impl GpuMemory, drafts: &[Draft]) -> Result<List<Walked>> {
        let queues = List::collect(drafts.iter().map(Draft::input))?;
        let group = walk::Group {
            architecture: self.architecture,
            queues: &queues,
            caches_clean: self.look.gpu.is_asleep(),
        };
        let allowed = self.steps.clamp(LEAST_GROUP_STEPS, GROUP_STEPS);
        let mut budget = Budget::new(allowed);
        let walks = walk_group(memory, &group, &mut budget)?;
        self.steps = self
            .steps
            .saturating_sub(allowed.saturating_sub(budget.remaining()));
        Ok(walks)
    }
}

/// Asks the registers, which are the authority for a group on a slot.
fn add_status_words(gpu: &Bound, group: &Group<'_>, drafts: &mut [Draft]) -> Result {
    let Some(mut registers) = group.slot().and_then(|_| gpu.if_awake()) else {
        return Ok(());
    };
    let slots = match read_slots(gpu, &mut registers) {
        // The records are enough to go on with.
        Err(EIO) => return Ok(()),
        slots => slots?,
    };
    let ours = slots.iter().filter(|slot| Some(slot.index) == group.slot());
    for stream in ours.flat_map(|slot| slot.streams.iter()) {
        if let Some(draft) = drafts.get_mut(usize::from(stream.index)) {
            draft.add_status_words(stream);
        }
    }
    Ok(())
}
