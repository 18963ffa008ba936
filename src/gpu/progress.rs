// SPDX-License-Identifier: GPL-2.0

//! When each queue last moved. Nothing records that, so the watcher compares one survey with the
//! next, and a queue counts as still from when it was first seen where it is.

use crate::analysis::list::List;
use crate::analysis::snapshot::{Process, Progress, QueueId};
use crate::analysis::sort::sort_by_key;
use crate::device::Device;
use crate::kapi::dma_fence::{Fence, FenceStatus};
use kernel::prelude::*;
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
    /// It has been reported at this position.
    pub(super) reported: bool,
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
            reported: false,
        }
    }

    pub(super) fn still_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.since_ms)
    }

    pub(super) fn has_timed_out(&self) -> bool {
        let status = self.job.as_ref().map(|job| job.status());
        status == Some(FenceStatus::Failed(ETIMEDOUT))
    }
}

/// The marks of the last survey, sorted by queue.
#[derive(Default)]
pub(super) struct Marks(List<Mark>);

impl Marks {
    pub(super) fn all(&mut self) -> &mut [Mark] {
        &mut self.0
    }

    fn of(&self, queue: u64) -> Option<&Mark> {
        let index = self
            .0
            .binary_search_by_key(&queue, |mark| mark.position.queue);
        self.0.get(index.ok()?)
    }

    fn at(&self, position: Position) -> Option<&Mark> {
        self.of(position.queue)
            .filter(|mark| mark.position == position)
    }

    /// Takes in a new survey, and returns the marks of the queues that have moved or gone since.
    pub(super) fn update(&mut self, mut survey: List<Mark>, now_ms: u64) -> List<Mark> {
        sort_by_key(&mut survey, |mark| mark.position.queue);
        for mark in survey.iter_mut() {
            mark.exception = self.exception(mark.position.queue).or(mark.exception);
            mark.since_ms = now_ms;
            if let Some(old) = self.at(mark.position) {
                mark.since_ms = old.since_ms;
                mark.reported = old.reported;
            }
        }
        let mut old = core::mem::replace(&mut self.0, survey);
        old.retain(|mark| self.at(mark.position).is_none());
        old
    }

    /// Returns the fault type that was seen for `queue`.
    pub(super) fn exception(&self, queue: u64) -> Option<u8> {
        self.of(queue)?.exception
    }

    /// Describes the progress of the queue that is now at `position`.
    pub(super) fn progress(&self, position: Position, device: &Device) -> Progress {
        let mark = self.at(position);
        let still_ms = mark.map_or(0, |mark| mark.still_ms(device.awake_ms()));
        let running_ms = Progress::RUNNING_MS.min(device.controls.timeout_ms().into());
        Progress {
            still_ms: Some(still_ms),
            age_ms: None,
            moving: Some(still_ms < running_ms && position.activity != Activity::Ended),
        }
    }
}
