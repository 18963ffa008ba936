// SPDX-License-Identifier: GPL-2.0

//! Copies Panthor's groups into a snapshot.
//!
//! Panthor's locks are held only to copy one bounded piece: a group's state, one queue's jobs, or a
//! page of memory. So the GPU and its clients carry on meanwhile, and a group is looked at again
//! once it has been walked. A queue that has moved is then shown as running, with no position. A
//! group that has been ended is copied anew, and one that is gone is left out.

use super::access::read_slots;
use super::clients::Client;
use super::draft::{Change, Draft};
use super::group::{GroupAccess, GroupName};
use super::records::{for_each_group, id, owner, position};
use super::{budget, Look};
use crate::analysis::capture::input;
use crate::analysis::capture::isa::Architecture;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{AddressSpace, GpuSource, Queue, Snapshot};
use crate::analysis::walk::{self, Budget, Traces, Walked};
use crate::coverage::Coverage;
use crate::kapi::gpu::Bound;
use crate::kapi::panthor::{Group, Panthor};
use crate::scope::Scope;
use kernel::prelude::*;

/// How often a group is copied anew because it was woken or given work meanwhile.
const RETRIES: usize = 2;

pub(super) fn snapshot(
    look: &mut Look<'_>,
    panthor: &Panthor,
    architecture: Architecture,
    coverage: Coverage,
    snapshot: &mut Snapshot,
) -> Result {
    snapshot.gpu_source = GpuSource::Panthor;
    let clients = List::collect(look.state.clients.list().iter().copied())?;
    // The other half is for the locks, and for listing what has been traced.
    let tracing = coverage.deadline.halfway();
    let has_time = || tracing.allows_more();
    let mut copier = Copier {
        look,
        panthor,
        snapshot,
        architecture,
        roots: List::new(),
        copied: List::new(),
    };
    for mut round in coverage.rounds() {
        for client in clients.iter() {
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
    Ok(())
}

fn unless_gone(outcome: Result) -> Result {
    match outcome {
        Err(ENOENT) => Ok(()),
        other => other,
    }
}

struct Copier<'a, 'b> {
    look: &'a mut Look<'b>,
    panthor: &'a Panthor,
    snapshot: &'a mut Snapshot,
    architecture: Architecture,
    /// The top page table of each address space so far, whose number is its place here.
    roots: List<u64>,
    /// The place in the snapshot, and the group, of each queue of the present client.
    copied: List<(usize, GroupName)>,
}

impl<'a, 'b: 'a> Copier<'a, 'b> {
    /// Lists the groups of `client` that have unfinished work, each with its owner's pid, and
    /// says whether it has more than one group in all.
    fn groups_with_work(&self, client: &Client) -> Result<(List<(GroupName, u32)>, bool)> {
        let (mut groups, mut count) = (List::new(), 0_usize);
        for_each_group(self.panthor, client, self.look.deadline, |group| {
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
            gpu: self.look.gpu,
            panthor: self.panthor,
            name,
            deadline: self.look.deadline,
        }
    }

    fn add_group(&mut self, client: &Client, name: GroupName, budget: &mut Budget<'_>) -> Result {
        let access = self.access(name);
        let space = self.space(access.root_table()?)?;
        let mut traces = self.look.state.traces.take(name);
        let mut retries = RETRIES;
        // A group is ended only once, so this ends.
        let (drafts, walks) = loop {
            let mut drafts = self.draft(client, access, space)?;
            budget::start_group(budget);
            match self.walk(access, &mut drafts, &mut traces, budget, retries != 0)? {
                Some(walks) => break (drafts, walks),
                None => retries = retries.saturating_sub(1),
            }
            traces.give_back(budget);
        };

        let positions = List::collect(drafts.iter().filter_map(|draft| draft.position))?;
        self.look.state.traces.keep(name, positions, traces);
        for (draft, walked) in drafts.into_items().zip(walks.into_items()) {
            let queue = draft.finish(walked);
            if queue.is_unfinished() {
                let place = self.snapshot.queues.len();
                self.snapshot.queues.push(queue)?;
                self.copied.push((place, name))?;
            }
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
    fn draft(
        &mut self,
        client: &Client,
        access: GroupAccess<'_>,
        space: AddressSpace,
    ) -> Result<List<Draft>> {
        let (state, gpu) = (&mut *self.look.state, self.look.gpu);
        let mut drafts = List::new();
        let group = access.lock()?;
        for queue in group.queues() {
            let copy = Queue::new(id(client, &group, queue), owner(&group), space);
            let exception = state.marks.exception(queue.identity());
            drafts.push(Draft::new(copy, gpu, &group, queue, exception))?;
        }
        add_status_words(gpu, &group, &mut drafts)?;
        drop(group);

        for (index, draft) in drafts.iter_mut().enumerate() {
            let group = access.lock()?;
            let jobs = draft.gather(group.queues().nth(index).ok_or(ENOENT)?, &mut state.jobs);
            drop(group);
            if let Some(position) = draft.position {
                draft.queue.progress = state.marks.progress(position, self.look.device);
            }
            draft.add_jobs(&jobs)?;
        }
        Ok(drafts)
    }

    /// Walks the queues of `drafts`, unless they no longer describe the group.
    #[inline(never)]
    fn walk(
        &self,
        access: GroupAccess<'_>,
        drafts: &mut [Draft],
        traces: &mut Traces,
        budget: &mut Budget<'_>,
        may_retry: bool,
    ) -> Result<Option<List<Walked>>> {
        let memory = &mut access.memory();
        let mut is_still = true;
        self.describe(drafts, is_still, |group| {
            Ok(traces.update(memory, group, budget)?)
        })?;

        // Each further round takes evidence away for good, so there are few.
        let mut walks = None::<List<Walked>>;
        loop {
            memory.outcome?;
            let group = access.lock()?;
            let mut change = Change::None;
            for (draft, queue) in drafts.iter_mut().zip(group.queues()) {
                change = change.max(draft.catch_up(access.gpu, &group, queue));
            }
            drop(group);
            // A wait that is blamed on a job which is missing would be worse than a new attempt.
            let has_wait = drafts.iter().any(Draft::has_wait);
            match change {
                Change::Ended => return Ok(None),
                Change::Woken if may_retry => return Ok(None),
                Change::Submitted if may_retry && has_wait => return Ok(None),
                _ => {}
            }

            let was_still = is_still;
            is_still &= change == Change::None;
            let mut is_stale = was_still != is_still || change > Change::Submitted;
            for (draft, walked) in drafts
                .iter_mut()
                .zip(walks.iter().flat_map(|all| all.iter()))
            {
                is_stale |= draft.fall_back_on_record(walked);
            }
            if let Some(walks) = walks.filter(|_| !is_stale) {
                return Ok(Some(walks));
            }
            let list = |group: &input::Group<'_>| Ok(traces.list(memory, group, budget)?);
            walks = Some(self.describe(drafts, is_still, list)?);
        }
    }

    /// Shows `work` the group of `drafts`, in the walk's terms.
    fn describe<T>(
        &self,
        drafts: &[Draft],
        is_still: bool,
        work: impl FnOnce(&input::Group<'_>) -> Result<T>,
    ) -> Result<T> {
        work(&input::Group {
            architecture: self.architecture,
            queues: &List::collect(drafts.iter().map(Draft::input))?,
            caches_clean: self.look.gpu.is_asleep(),
            is_still,
        })
    }

    /// Reads the objects that the client's queues wait for once more. A writer in a group that was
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
fn add_status_words(gpu: &Bound, group: &Group<'_>, drafts: &mut [Draft]) -> Result {
    let Some(mut registers) = group.slot().and_then(|_| gpu.if_awake()) else {
        return Ok(());
    };
    let slots = match read_slots(gpu, &mut registers, group.slot()) {
        // The records are enough to go on with.
        Err(EIO) => return Ok(()),
        slots => slots?,
    };
    for stream in slots.iter().flat_map(|slot| slot.streams.iter()) {
        if let Some(draft) = drafts.get_mut(usize::from(stream.index)) {
            draft.add_status_words(stream);
        }
    }
    Ok(())
}
