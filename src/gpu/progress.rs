// SPDX-License-Identifier: GPL-2.0

//! When each queue last moved.
//!
//! Nothing records that. So the watcher takes a *survey* at intervals, which is one [`Sample`] of
//! each unfinished queue, and compares it with the last. A queue counts as still from when it was
//! first seen where it is, so the time is never overstated.

use super::pace::{Pacing, Pulse};
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::{Process, Progress, QueueId};
use crate::device::controls::Controls;
use crate::device::Device;
use crate::kapi::dma_fence::{Fence, FenceStatus};
use kernel::error::{code::ETIMEDOUT, Result};
use kernel::sync::aref::ARef;

/// The time between surveys, while there is unfinished work.
pub(super) const SURVEY_PERIOD_MS: u32 = 250;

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

/// At which job a queue stands. With Panthor's records, it changes only when the oldest job starts or
/// ends. [`Pacing`] looks within a job.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct JobPosition {
    /// Tells the queue from all others.
    pub(super) queue: u64,
    /// The number of its oldest job or, without records, its EXTRACT.
    pub(super) count: u64,
    pub(super) activity: Activity,
}

/// An unfinished queue, as last surveyed.
#[derive(Clone)]
pub(super) struct Sample {
    pub(super) position: JobPosition,
    pub(super) id: QueueId,
    /// Tells its group from all others, which a handle does not.
    pub(super) group: u64,
    pub(super) process: Process,
    /// The fence of its oldest job, which tells how that ended even after the group is gone.
    pub(super) job: Option<ARef<Fence>>,
    /// What shows of its progress within that job, now and so far.
    pub(super) pulse: Pulse,
    pub(super) pacing: Pacing,
    /// When it was first seen here, as [`Device::awake_ms`].
    pub(super) since_ms: u64,
    /// The greatest lateness that the watcher has acted on at this position.
    pub(super) handled: Lateness,
}

/// For how long a queue has stood still, against `fence_signal_timeout_ms`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lateness {
    InTime,
    /// The timeout has passed. What holds it up may have stopped later, and still seem to move.
    Late,
    /// So much more has passed that whatever held it up at the timeout now counts as still too.
    LongOverdue,
}

impl Sample {
    pub(super) fn new(position: JobPosition, id: QueueId, process: Process) -> Self {
        Self {
            position,
            id,
            group: position.queue,
            process,
            job: None,
            pulse: Pulse::default(),
            pacing: Pacing::default(),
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
pub(super) struct Samples {
    /// Those of the last survey, sorted by queue.
    present: List<Sample>,
    /// Those that it no longer found, but whose jobs [can time out](Sample::can_time_out).
    left_behind: List<Sample>,
}

impl Samples {
    pub(super) fn present(&self) -> &[Sample] {
        &self.present
    }

    pub(super) fn left_behind(&self) -> &[Sample] {
        &self.left_behind
    }

    fn index_of(&self, queue: u64) -> Option<usize> {
        let key = |sample: &Sample| sample.position.queue;
        self.present.binary_search_by_key(&queue, key).ok()
    }

    fn of(&self, queue: u64) -> Option<&Sample> {
        self.present.get(self.index_of(queue)?)
    }

    /// Takes over [`Sample::handled`] from a `copy` of a present sample.
    pub(super) fn set_handled(&mut self, copy: &Sample) {
        let index = self.index_of(copy.position.queue);
        if let Some(sample) = index.and_then(|index| self.present.get_mut(index)) {
            sample.handled = copy.handled;
        }
    }

    fn at(&self, position: JobPosition) -> Option<&Sample> {
        self.of(position.queue)
            .filter(|sample| sample.position == position)
    }

    /// Takes in a new survey. On an error, nothing has changed.
    pub(super) fn update(&mut self, mut survey: List<Sample>, now_ms: u64) -> Result {
        sort_by_key(&mut survey, |sample| sample.position.queue);
        for sample in survey.iter_mut() {
            (sample.since_ms, sample.pacing) = (now_ms, Pacing::new(now_ms));
            if let Some(old) = self.at(sample.position) {
                sample.since_ms = old.since_ms;
                sample.handled = old.handled;
                sample.pacing = old.pacing;
            }
            match (sample.position.activity, self.of(sample.position.queue)) {
                (Activity::Started, _) => sample.pacing.update(sample.pulse, now_ms),
                (Activity::Ended, Some(old)) => sample.pacing = old.pacing,
                _ => {}
            }
        }
        let mut new = Self {
            present: survey,
            left_behind: List::new(),
        };
        let old = self.present.iter().chain(self.left_behind.iter());
        let gone = old.filter(|sample| new.at(sample.position).is_none() && sample.can_time_out());
        new.left_behind = List::collect(gone.cloned())?;
        *self = new;
        Ok(())
    }

    /// Returns the samples of the jobs on the rings of each group that Panthor has timed out since
    /// the last call. Their fences fail one by one, so the first stands for all.
    pub(super) fn take_timed_out(&mut self) -> Result<List<Sample>> {
        let failed = self
            .left_behind
            .iter()
            .filter(|sample| sample.has_timed_out());
        let mut groups = List::collect(failed.map(|sample| sample.group))?;
        sort_by_key(&mut groups, |&group| group);
        let is_ended = |sample: &Sample| groups.binary_search(&sample.group).is_ok();

        let all = self.present.iter().chain(self.left_behind.iter());
        let ended = all.filter(|sample| is_ended(sample) && sample.can_time_out());
        let ended = List::collect(ended.cloned())?;
        self.left_behind.retain(|sample| !is_ended(sample));
        Ok(ended)
    }

    /// Returns what has been seen of the progress of the queue at `position`, within that job.
    pub(super) fn pacing(&self, position: JobPosition) -> Option<Pacing> {
        let has_ended = position.activity == Activity::Ended;
        let sample = self.of(position.queue);
        Some(
            sample
                .filter(|it| has_ended || it.position == position)?
                .pacing,
        )
    }

    /// Says whether the last survey found the queue at `position` already.
    pub(super) fn has_seen(&self, position: JobPosition) -> bool {
        self.at(position).is_some()
    }

    /// Describes the progress of the queue that is now at `position`.
    pub(super) fn progress(&self, position: JobPosition, device: &Device) -> Progress {
        let sample = self.at(position);
        let still_ms = sample.map_or(0, |sample| sample.still_ms(device.awake_ms()));
        Progress {
            still_ms: Some(still_ms),
            age_ms: None,
            moving: Some(is_moving(position, still_ms, &device.controls)),
        }
    }
}

/// Says whether a queue that has been at `position` for `still_ms` is taken to be running.
pub(super) fn is_moving(position: JobPosition, still_ms: u64, controls: &Controls) -> bool {
    still_ms < running_ms(controls) && position.activity != Activity::Ended
}

/// Samples, sorted by [`QueueId`].
///
/// A snapshot names a queue by its id, which is used again once its group is gone. The samples of
/// the same time tell which queue and which job that id then stood for.
#[derive(Default)]
pub(super) struct SampleIndex(List<Sample>);

impl SampleIndex {
    pub(super) fn new<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Result<Self> {
        let mut samples = List::collect(samples.into_iter().cloned())?;
        sort_by_key(&mut samples, |sample| sample.id);
        Ok(Self(samples))
    }

    pub(super) fn as_slice(&self) -> &[Sample] {
        &self.0
    }

    pub(super) fn get(&self, id: QueueId) -> Option<&Sample> {
        let index = self.0.binary_search_by_key(&id, |sample| sample.id);
        self.0.get(index.ok()?)
    }

    /// Says whether the queue `id` stood at `position`.
    pub(super) fn has(&self, id: QueueId, position: JobPosition) -> bool {
        self.get(id)
            .is_some_and(|sample| sample.position == position)
    }

    /// Returns the samples of `group`, to which `id` belongs.
    pub(super) fn group(&self, id: QueueId, group: u64) -> impl Iterator<Item = &Sample> {
        let siblings = siblings(&self.0, id, |sample| sample.id);
        siblings.iter().filter(move |sample| sample.group == group)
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
