// SPDX-License-Identifier: GPL-2.0

//! The snapshots that are kept for jobs which Panthor may time out.
//!
//! Panthor gives no warning that could wait for a walk, and forgets the jobs of a group that it
//! ends. Most long jobs are healthy, so each gets as few snapshots as will do.

use super::PERIOD_MS;
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::{Health, QueueId, Snapshot};
use crate::gpu::progress::{Mark, Roster};
use kernel::prelude::*;
use kernel::sync::Arc;

/// A snapshot is kept once a job has been still for this long. The firmware's own timer can end a
/// group after 2.6 s.
const FIRST_MS: u64 = 1_500;

/// It is renewed at this interval, and so first as late as is sure to come before Panthor's 5 s.
const RENEWAL_MS: u64 = 2_600;

/// One snapshot serves all jobs, unless it is too full, or came too late for some. Nobody is
/// charged for them, so there are never more than this.
const MOST_KEPT: usize = 4;

pub(super) struct Kept {
    pub(super) snapshot: Arc<Snapshot>,
    pub(super) roster: Roster,
    /// The queues that it shows as they were before any timeout, sorted.
    alive: List<QueueId>,
    taken_ms: u64,
}

impl Kept {
    /// Says whether it shows the job of `mark` before its end.
    pub(super) fn holds(&self, mark: &Mark) -> bool {
        self.roster.has(mark.id, mark.position) && self.alive.binary_search(&mark.id).is_ok()
    }
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Keepsakes(List<Kept>);

impl Keepsakes {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Kept> {
        self.0.iter()
    }

    /// Returns the newest that holds the job of `mark`.
    pub(super) fn of(&self, mark: &Mark) -> Option<&Kept> {
        self.0.iter().rfind(|kept| kept.holds(mark))
    }

    pub(super) fn rosters(&self) -> impl Iterator<Item = &Roster> + Clone {
        self.0.iter().map(|kept| &kept.roster)
    }

    /// Drops each snapshot that is not the newest to hold one of `marks`.
    pub(super) fn retain_for<'a>(&mut self, marks: impl Iterator<Item = &'a Mark>) {
        let newest = marks.filter_map(|mark| self.0.iter().rposition(|kept| kept.holds(mark)));
        let mut needed = newest.fold(0_u32, |needed, index| needed | (1 << index));
        self.0.retain(|_| {
            let is_needed = needed & 1 != 0;
            needed >>= 1;
            is_needed
        });
    }

    /// Returns the one of `marks` that most needs a new snapshot, if one does and there is room.
    pub(super) fn stalest<'a>(
        &self,
        marks: impl Iterator<Item = &'a Mark>,
        now_ms: u64,
    ) -> Option<&'a Mark> {
        let is_stale = |mark: &&Mark| {
            let Some(suspect_ms) = mark.still_ms(now_ms).checked_sub(FIRST_MS) else {
                return false;
            };
            let due_ms = now_ms - suspect_ms % RENEWAL_MS;
            // Jobs that came together may have been first seen one survey apart.
            let early_ms = u64::from(PERIOD_MS + PERIOD_MS / 4);
            self.of(mark)
                .is_none_or(|kept| kept.taken_ms + early_ms < due_ms)
        };
        let stalest = marks.filter(is_stale).min_by_key(|mark| mark.since_ms);
        stalest.filter(|_| self.0.len() < MOST_KEPT)
    }

    /// Keeps `snapshot`, which was taken just after the survey of `roster` at `now_ms`.
    pub(super) fn add(&mut self, snapshot: Arc<Snapshot>, roster: &Roster, now_ms: u64) -> Result {
        let queues = snapshot.queues.iter();
        let alive = queues.filter(|queue| queue.health != Health::TimedOut);
        let mut alive = List::collect(alive.map(|queue| queue.id))?;
        // A job that ended during the walk may be cut short, and must not replace what was in time.
        alive.retain(|&id| roster.get(id).is_some_and(|mark| !mark.is_over()));
        sort_by_key(&mut alive, |&id| id);
        Ok(self.0.push(Kept {
            roster: Roster::new(roster.marks())?,
            snapshot,
            alive,
            taken_ms: now_ms,
        })?)
    }
}
