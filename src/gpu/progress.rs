// SPDX-License-Identifier: GPL-2.0

//! When each queue last moved. Nothing records that, so the watcher compares one survey with the
//! next, and a queue counts as still from when it was first seen where it is.

use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::{Process, Progress, QueueId};
use crate::controls::Controls;
use crate::device::Device;
use crate::kapi::dma_fence::{Fence, FenceStatus};
use kernel::error::{code::ETIMEDOUT, Result};
use kernel::sync::aref::ARef;

/// What a queue's oldest unfinished work is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    /// The scheduler holds it back.
    Held,
    /// It is on the ring, where Panthor may time it out.
    Started,
    /// It will never run.
    Ended,
}

/// Where a queue stands. This changes whenever it moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Position {
    /// Tells the queue from all others.
    pub(super) queue: u64,
    /// The number of its oldest job or, without records, its EXTRACT.
    pub(super) count: u64,
    pub(super) activity: Activity,
}

/// An unfinished queue, as last surveyed.
#[derive(Clone)]
pub(super) struct Mark {
    pub(super) position: Position,
    pub(super) id: QueueId,
    /// Tells its group from all others, which a handle does not.
    pub(super) group: u64,
    pub(super) process: Process,
    /// The fence of its oldest job, which tells how that ended even after the group is gone.
    pub(super) job: Option<ARef<Fence>>,
    /// The type of its fault, which the GPU soon forgets.
    pub(super) exception: Option<u8>,
    /// When it was first seen here, as [`Device::awake_ms`].
    pub(super) since_ms: u64,
    /// The gravest that the watcher has acted on at this position.
    pub(super) handled: Lateness,
}

/// For how long a queue has stood still, against `fence_signal_timeout_ms`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lateness {
    InTime,
    /// The timeout has passed. What holds it up may have stopped later, and still seem to move.
    Late,
    /// Whatever had stopped when the timeout passed no longer seems to move.
    LongOverdue,
}

impl Mark {
    pub(super) fn new(position: Position, id: QueueId, process: Process) -> Self {
        Self {
            position,
            id,
            group: position.queue,
            process,
            job: None,
            exception: None,
            since_ms: 0,
            handled: Lateness::InTime,
        }
    }

    pub(super) fn still_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.since_ms)
    }

    pub(super) fn lateness(&self, now_ms: u64, controls: &Controls) -> Lateness {
        let timeout_ms = controls.timeout_ms().into();
        match self.still_ms(now_ms).checked_sub(timeout_ms) {
            None => Lateness::InTime,
            Some(late_ms) if late_ms < running_ms(controls) => Lateness::Late,
            Some(_) => Lateness::LongOverdue,
        }
    }

    fn status(&self) -> Option<FenceStatus> {
        self.job.as_ref().map(|job| job.status())
    }

    /// Says whether its job has finished or failed since the survey.
    pub(super) fn is_over(&self) -> bool {
        self.job.as_ref().is_some_and(|job| job.is_signaled())
    }

    fn has_timed_out(&self) -> bool {
        self.status() == Some(FenceStatus::Failed(ETIMEDOUT))
    }

    /// Says whether it has a job on the ring that Panthor will time out, or has.
    pub(super) fn can_time_out(&self) -> bool {
        let fates = [FenceStatus::Pending, FenceStatus::Failed(ETIMEDOUT)];
        self.position.activity == Activity::Started
            && self.status().is_some_and(|status| fates.contains(&status))
    }
}

fn running_ms(controls: &Controls) -> u64 {
    Progress::RUNNING_MS.min(controls.timeout_ms().into())
}

/// What the surveys have found.
#[derive(Default)]
pub(super) struct Marks {
    /// Those of the last survey, sorted by queue.
    present: List<Mark>,
    /// Those that it no longer found, but whose jobs [can time out](Mark::can_time_out).
    left_behind: List<Mark>,
}

impl Marks {
    pub(super) fn present(&self) -> &[Mark] {
        &self.present
    }

    pub(super) fn left_behind(&self) -> &[Mark] {
        &self.left_behind
    }

    fn index_of(&self, queue: u64) -> Option<usize> {
        let key = |mark: &Mark| mark.position.queue;
        self.present.binary_search_by_key(&queue, key).ok()
    }

    fn of(&self, queue: u64) -> Option<&Mark> {
        self.present.get(self.index_of(queue)?)
    }

    /// Takes over [`Mark::handled`] from a `copy` of a present mark.
    pub(super) fn set_handled(&mut self, copy: &Mark) {
        let index = self.index_of(copy.position.queue);
        if let Some(mark) = index.and_then(|index| self.present.get_mut(index)) {
            mark.handled = copy.handled;
        }
    }

    fn at(&self, position: Position) -> Option<&Mark> {
        self.of(position.queue)
            .filter(|mark| mark.position == position)
    }

    /// Takes in a new survey. On an error, nothing has changed.
    pub(super) fn update(&mut self, mut survey: List<Mark>, now_ms: u64) -> Result {
        sort_by_key(&mut survey, |mark| mark.position.queue);
        for mark in survey.iter_mut() {
            mark.exception = self.exception(mark.position.queue).or(mark.exception);
            mark.since_ms = now_ms;
            if let Some(old) = self.at(mark.position) {
                mark.since_ms = old.since_ms;
                mark.handled = old.handled;
            }
        }
        let mut new = Self {
            present: survey,
            left_behind: List::new(),
        };
        let old = self.present.iter().chain(self.left_behind.iter());
        let gone = old.filter(|mark| new.at(mark.position).is_none() && mark.can_time_out());
        new.left_behind = List::collect(gone.cloned())?;
        *self = new;
        Ok(())
    }

    /// Returns the marks of the jobs on the rings of each group that Panthor has timed out since
    /// the last call. Their fences fail one by one, so the first stands for all.
    pub(super) fn take_timed_out(&mut self) -> Result<List<Mark>> {
        let failed = self.left_behind.iter().filter(|mark| mark.has_timed_out());
        let mut groups = List::collect(failed.map(|mark| mark.group))?;
        sort_by_key(&mut groups, |&group| group);
        let is_ended = |mark: &Mark| groups.binary_search(&mark.group).is_ok();

        let all = self.present.iter().chain(self.left_behind.iter());
        let ended = all.filter(|mark| is_ended(mark) && mark.can_time_out());
        let ended = List::collect(ended.cloned())?;
        self.left_behind.retain(|mark| !is_ended(mark));
        Ok(ended)
    }

    /// Returns the fault type that was seen for `queue`.
    pub(super) fn exception(&self, queue: u64) -> Option<u8> {
        self.of(queue)?.exception
    }

    /// Describes the progress of the queue that is now at `position`.
    pub(super) fn progress(&self, position: Position, device: &Device) -> Progress {
        let mark = self.at(position);
        let still_ms = mark.map_or(0, |mark| mark.still_ms(device.awake_ms()));
        Progress {
            still_ms: Some(still_ms),
            age_ms: None,
            moving: Some(is_moving(position, still_ms, &device.controls)),
        }
    }
}

/// Says whether a queue that has been at `position` for `still_ms` is taken to be running.
pub(super) fn is_moving(position: Position, still_ms: u64, controls: &Controls) -> bool {
    still_ms < running_ms(controls) && position.activity != Activity::Ended
}

/// Marks by their queues' names, which tell who is who in a snapshot of the same time.
#[derive(Default)]
pub(super) struct Roster(List<Mark>);

impl Roster {
    pub(super) fn new<'a>(marks: impl IntoIterator<Item = &'a Mark>) -> Result<Self> {
        let mut marks = List::collect(marks.into_iter().cloned())?;
        sort_by_key(&mut marks, |mark| mark.id);
        Ok(Self(marks))
    }

    pub(super) fn marks(&self) -> &[Mark] {
        &self.0
    }

    pub(super) fn get(&self, id: QueueId) -> Option<&Mark> {
        let index = self.0.binary_search_by_key(&id, |mark| mark.id);
        self.0.get(index.ok()?)
    }

    /// Says whether the queue `id` stood at `position`.
    pub(super) fn has(&self, id: QueueId, position: Position) -> bool {
        self.get(id).is_some_and(|mark| mark.position == position)
    }

    /// Returns the marks of `group`, to which `id` belongs.
    pub(super) fn group(&self, id: QueueId, group: u64) -> impl Iterator<Item = &Mark> {
        let siblings = siblings(&self.0, id, |mark| mark.id);
        siblings.iter().filter(move |mark| mark.group == group)
    }

    pub(super) fn has_group(&self, id: QueueId, group: u64) -> bool {
        self.group(id, group).next().is_some()
    }
}

/// Returns those of `items`, which are sorted by `name`, that belong to the group of `id`.
pub(super) fn siblings<T>(items: &[T], id: QueueId, name: impl Fn(&T) -> QueueId) -> &[T] {
    let start = items.partition_point(|item| name(item).group() < id.group());
    let end = items.partition_point(|item| name(item).group() <= id.group());
    items.get(start..end).unwrap_or_default()
}
