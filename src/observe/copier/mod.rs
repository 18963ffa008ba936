// SPDX-License-Identifier: GPL-2.0

//! Copies Panthor's groups into a snapshot, without stopping the GPU or its clients.
//!
//! A group is a set of queues that the firmware schedules together. Walking their instructions can
//! take long, and Panthor's scheduler lock holds up every client. So the copy is optimistic, as
//! under a seqlock: note the state of each queue, walk with no lock held, then read the group again
//! and compare. The driver is asked for only one bounded piece at a time: a group's state, one
//! queue's jobs, or a page of memory.
//!
//! The invariant is that a queue is shown at a wait only if the evidence for that held both before
//! and after the walk. A queue that has moved is shown as running, with no position. A group that
//! was woken or given work is copied anew, [`RETRIES`] times at most. A group that has been ended is
//! always copied anew, and one that is gone is left out.
//!
//! The walk needs much of a kernel's stack. So each step that comes before or after it is kept from
//! being inlined into the functions that call the walk.

mod binds;
mod details;
mod incidents;
mod memory;
mod queue;
mod traces;

pub(super) use traces::TraceCache;

use super::budget;
use super::clients::Clients;
use super::coverage::Coverage;
use super::driver::{Client, Driver, GroupName, GroupState, VmId};
use super::error::{Error, Result};
use super::incidents::IncidentLog;
use super::scope::Scope;
use super::survey::{for_each_group, queue_id, Samples, Settings};
use crate::analysis::capture::input;
use crate::analysis::capture::isa::Architecture;
use crate::analysis::collections::list::{Boxed, List};
use crate::analysis::snapshot::incident::QueueDetails;
use crate::analysis::snapshot::sharing::Page;
use crate::analysis::snapshot::{AddressSpace, GpuSource, Queue, Snapshot};
use crate::analysis::walk::{self, Budget, Traces, Walked};
use details::Part;
use memory::GroupMemory;
use queue::{Change, QueueCopy};

/// How often a group is copied anew because it was woken or given work meanwhile.
const RETRIES: usize = 2;

/// What one snapshot is copied from.
pub(super) struct Sources<'a, D: Driver> {
    pub(super) driver: &'a mut D,
    pub(super) clients: &'a Clients,
    pub(super) samples: &'a Samples<D::Job>,
    pub(super) log: &'a mut IncidentLog,
    pub(super) traces: &'a mut TraceCache,
    pub(super) settings: Settings,
    pub(super) architecture: Architecture,
    pub(super) coverage: Coverage<'a>,
}

/// Adds the unfinished queues that `sources` cover to `snapshot`. On an error, some are missing.
pub(super) fn add_queues<D: Driver>(sources: Sources<'_, D>, snapshot: &mut Snapshot) -> Result {
    snapshot.gpu_source = GpuSource::Panthor;
    let (coverage, clients) = (sources.coverage, sources.clients);
    // Threads come first, so that each job which one is seen to wait for is still there afterwards,
    // or has finished.
    snapshot.lacks_threads = coverage.has_threads()
        && sources
            .driver
            .add_threads(clients.list(), snapshot)
            .is_err();

    let mut copier = Copier {
        from: sources,
        snapshot,
        spaces: List::new(),
        copied: List::new(),
        sharing: List::new(),
    };
    let groups = copier.add_groups();
    if !coverage.is_for_verdicts() {
        return groups;
    }
    let Sources {
        driver,
        log,
        samples,
        settings,
        ..
    } = copier.from;
    snapshot.missing_probes = driver.gpu().missing_probes;
    let incidents = incidents::add(driver, log, coverage, snapshot);
    let binds = binds::add(driver, clients, samples, settings, coverage, snapshot);
    // No verdict rests on these buffers, and one is named only where it is found.
    let _ = driver.add_fenced_buffers(clients.list(), snapshot);
    groups.and(incidents).and(binds)
}

fn unless_gone(outcome: Result) -> Result {
    match outcome {
        Err(Error::Gone) => Ok(()),
        other => other,
    }
}

struct Copier<'a, 's, D: Driver> {
    from: Sources<'a, D>,
    snapshot: &'s mut Snapshot,
    /// The address spaces so far. The snapshot knows each by its place here.
    spaces: List<VmId>,
    /// The place in the snapshot, and the group, of each queue of the present client.
    copied: List<(usize, GroupName)>,
    /// The same for the queues, of any client, whose groups use objects in a dma-buf.
    sharing: List<(usize, GroupName)>,
}

impl<D: Driver> Copier<'_, '_, D> {
    #[inline(never)]
    fn add_groups(&mut self) -> Result {
        // The other half of the time is for the locks, and for listing what has been traced.
        let tracing = self.from.coverage.deadline.halfway();
        let has_time = || tracing.allows_more();
        for mut round in self.from.coverage.rounds() {
            for client in self.from.clients.list() {
                let mut budget = budget::for_client().until(&has_time);
                let (groups, has_several) = self.groups_with_work(client)?;
                for (name, pid) in groups.into_items() {
                    let is_in = |scope: Scope| scope.has_gpu_group(client.context, pid);
                    if round.takes(is_in, self.snapshot)? {
                        unless_gone(self.add_group(client, name, &mut budget))?;
                    }
                }
                if has_several {
                    self.read_awaited_again()?;
                }
                self.copied.truncate(0);
            }
        }
        self.copied = core::mem::take(&mut self.sharing);
        self.read_awaited_again()
    }

    /// Lists the groups of `client` that have unfinished work, each with its owner's pid, and
    /// says whether the client has more than one group in all.
    #[inline(never)]
    fn groups_with_work(&self, client: &Client) -> Result<(List<(GroupName, u32)>, bool)> {
        let (mut groups, mut count) = (List::new(), 0_usize);
        for_each_group(&*self.from.driver, client, |group| {
            count += 1;
            let mut queues = group.queues.iter();
            if queues.any(|(queue, oldest)| oldest.is_some() || queue.was_cut_short) {
                groups.push((group.state.name, group.state.process.pid))?;
            }
            Ok(())
        })?;
        Ok((groups, count > 1))
    }

    fn add_group(&mut self, client: &Client, name: GroupName, budget: &mut Budget<'_>) -> Result {
        let mut traces = self.from.traces.take(name);
        let mut retries = RETRIES;
        // Once the retries are used up, only the group's end forces another copy, and it ends once.
        let (copies, walks) = loop {
            let mut copies = self.copy_queues(client, name)?;
            budget::start_group(budget);
            match self.walk(name, &mut copies, &mut traces, budget, retries != 0)? {
                Some(walks) => break (copies, walks),
                None => retries = retries.saturating_sub(1),
            }
            traces.give_back(budget);
        };

        let positions = List::collect(copies.iter().filter_map(|copy| copy.position))?;
        self.from.traces.keep(name, positions, traces);
        self.add_walked(name, copies, walks)
    }

    #[inline(never)]
    fn add_walked(
        &mut self,
        name: GroupName,
        copies: List<QueueCopy>,
        walks: List<Walked>,
    ) -> Result {
        let first = self.snapshot.queues.len();
        for (copy, walked) in copies.into_items().zip(walks.into_items()) {
            let queue = copy.finish(walked);
            if queue.is_unfinished() {
                let place = self.snapshot.queues.len();
                self.snapshot.queues.push(queue)?;
                self.copied.push((place, name))?;
            }
        }
        match self.from.coverage.is_for_verdicts() {
            true => self.add_frames(name, first),
            false => Ok(()),
        }
    }

    /// Looks up the objects of the snapshot's queues from `first` on, which are those of `group`.
    #[inline(never)]
    fn add_frames(&mut self, group: GroupName, first: usize) -> Result {
        let Snapshot { queues, frames, .. } = &mut *self.snapshot;
        let known = frames.len();
        let pages = Page::used_by(queues.get(first..).unwrap_or_default())?;
        self.from.driver.add_frames(group, &pages, frames)?;
        if frames.iter().skip(known).any(|frame| frame.is_exported) {
            (self.sharing).extend((first..queues.len()).map(|place| (place, group)))?;
        }
        Ok(())
    }

    fn space(&mut self, vm: VmId) -> Result<AddressSpace> {
        let known = self.spaces.iter().rposition(|&known| known == vm);
        let number = known.unwrap_or(self.spaces.len());
        if known.is_none() {
            self.spaces.push(vm)?;
        }
        let number = number.try_into().map_err(|_| Error::TooLarge)?;
        Ok(AddressSpace::Gpu(number))
    }

    #[inline(never)]
    fn copy_queues(&mut self, client: &Client, name: GroupName) -> Result<List<QueueCopy>> {
        let group = self.from.driver.group(name, true)?;
        let (state, mut copies) = (&group.state, List::new());
        let space = self.space(state.vm)?;
        copies.reserve(group.queues.len())?;
        for (queue, _) in group.queues.iter() {
            let id = queue_id(client.context, name, queue.index);
            copies.push(QueueCopy::new(
                Queue::new(id, state.process, space),
                state,
                queue,
            ))?;
        }
        for stream in group.status_words.iter() {
            if let Some(copy) = copies.get_mut(usize::from(stream.index)) {
                copy.add_status_words(stream);
            }
        }
        self.attach_details(state, &mut copies)?;

        let Sources {
            driver,
            samples,
            coverage,
            settings,
            ..
        } = &mut self.from;
        let clock = coverage.deadline.clock();
        for (index, copy) in (0..).zip(copies.iter_mut()) {
            let jobs = driver.jobs(name, index)?;
            copy.add_ring(&jobs)?;
            if let Some(position) = copy.position {
                copy.queue.progress = samples.progress(position, clock.awake_ms(), *settings);
            }
            queue::add_jobs(&mut copy.queue, jobs.jobs, clock);
            if coverage.is_for_verdicts() {
                let history = copy.position.and_then(|at| samples.job_progress(at));
                copy.ask(&**driver, state.vm, history, coverage.has_excerpts())?;
            }
        }
        Ok(copies)
    }

    /// Gives the queues of `group` the details of their part in an incident, if they have one.
    #[inline(never)]
    fn attach_details(&mut self, group: &GroupState, copies: &mut [QueueCopy]) -> Result {
        let Sources {
            driver,
            log,
            clients,
            coverage,
            architecture,
            ..
        } = &mut self.from;
        // The facts are taken after the group was copied, so they explain all that the copy shows. If
        // they show more, the group has been ended since, and the check after the walk notices that.
        log.update(&mut **driver)?;
        log.name_contexts(|client| clients.context_of(client));
        if group.ending.is_some() {
            log.find_buffers(group.vm, |address, at_ms| {
                driver.surroundings(group.name, address, at_ms)
            })?;
        }
        let Some((incident, record)) = log.part_of(group.name.identity) else {
            if let Some(cause) = log.presumed_cause(group) {
                for copy in copies {
                    copy.queue.details = Some(Boxed::new(QueueDetails {
                        incident: Some(cause),
                        ..QueueDetails::default()
                    })?);
                }
            }
            return Ok(());
        };
        for part in Part::all(incident, record) {
            let question = match coverage.is_for_verdicts() {
                true => part.question(architecture.major(), coverage.has_excerpts()),
                false => input::Question::default(),
            };
            if let Some(copy) = copies.get_mut(usize::from(part.queue.index)) {
                copy.add_part(part, part.details(&**driver), question)?;
            }
        }
        Ok(())
    }

    /// Walks the queues of `copies`, unless they no longer describe the group.
    #[inline(never)]
    fn walk(
        &self,
        name: GroupName,
        copies: &mut [QueueCopy],
        traces: &mut Traces,
        budget: &mut Budget<'_>,
        may_retry: bool,
    ) -> Result<Option<List<Walked>>> {
        let memory = &mut GroupMemory::new(&*self.from.driver, name, self.from.coverage.deadline);
        let mut is_still = true;
        self.describe(copies, is_still, |group| {
            Ok(traces.update(memory, group, budget)?)
        })?;

        // A further round follows only the loss of some evidence, which never returns, so this ends.
        let mut walks = None::<List<Walked>>;
        loop {
            memory.outcome?;
            let change = self.catch_up(name, copies)?;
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
            let earlier = walks.iter().flat_map(|all| all.iter());
            for (copy, walked) in copies.iter_mut().zip(earlier) {
                is_stale |= copy.fall_back_on_recorded_wait(walked);
            }
            if walks.is_some() && !is_stale {
                return Ok(walks);
            }
            let list = |group: &input::Group<'_>| Ok(traces.list(memory, group, budget)?);
            walks = Some(self.describe(copies, is_still, list)?);
        }
    }

    /// Reads the group again, and returns the greatest change since `copies` were made.
    #[inline(never)]
    fn catch_up(&self, name: GroupName, copies: &mut [QueueCopy]) -> Result<Change> {
        let group = self.from.driver.group(name, false)?;
        let pairs = copies.iter_mut().zip(group.queues.iter());
        let changes = pairs.map(|(copy, (queue, _))| copy.catch_up(&group.state, queue));
        Ok(changes.max().unwrap_or(Change::None))
    }

    /// Shows `work` the group of `copies`, in the walk's terms.
    fn describe<T>(
        &self,
        copies: &[QueueCopy],
        is_still: bool,
        work: impl FnOnce(&input::Group<'_>) -> Result<T>,
    ) -> Result<T> {
        work(&input::Group {
            architecture: self.from.architecture,
            queues: &List::collect(copies.iter().map(QueueCopy::input))?,
            caches_clean: self.from.driver.gpu().is_asleep,
            is_still,
        })
    }

    /// Reads the objects that the `copied` queues wait for once more. A writer in a group that was
    /// copied later may have run in between, and so be missing.
    #[inline(never)]
    fn read_awaited_again(&mut self) -> Result {
        for &(place, name) in self.copied.iter() {
            let memory =
                &mut GroupMemory::new(&*self.from.driver, name, self.from.coverage.deadline);
            if let Some(queue) = self.snapshot.queues.get_mut(place) {
                if walk::read_again(memory, &mut queue.operations)? {
                    queue.progress.note_movement();
                }
            }
            unless_gone(memory.outcome)?;
        }
        Ok(())
    }
}
