// SPDX-License-Identifier: GPL-2.0

//! Copies the jobs of a queue, and the fences that they wait for.

use crate::analysis::collections::list::OutOfMemory;
use crate::analysis::snapshot::{Job, Span};
use crate::device::fences;
use crate::kapi::panthor::{self, JobList, Place};
use crate::observe::driver::{JobPlace, Jobs};

/// The most fences, with arrays and chains unwrapped, that are listed for one queue.
const AWAITED: usize = 4096;

/// Describes the jobs of `list`. This needs no lock.
pub(super) fn describe(list: &JobList<'_>) -> Result<Jobs, OutOfMemory> {
    let mut jobs = Jobs {
        submitted_ms: list.list().first().map(|job| job.submitted_ms),
        is_cut: !list.is_complete,
        ..Jobs::default()
    };
    let mut allowance = AWAITED;
    for job in list.list() {
        let first = jobs.awaited.len();
        for leaf in (list.dependencies(job).iter()).flat_map(|fence| fence.leaves()) {
            let Some(left) = allowance.checked_sub(1) else {
                jobs.is_cut = true;
                break;
            };
            allowance = left;
            jobs.awaited.extend(fences::if_pending(&leaf))?;
        }
        jobs.list.push(Job {
            finished: fences::id(&job.finished),
            scheduled: job.scheduled.as_deref().map(fences::id),
            dependencies: Span {
                start: first as u32,
                len: (jobs.awaited.len() - first) as u32,
            },
            operations_end: 0,
        })?;
    }
    Ok(jobs)
}

pub(super) fn place(job: &panthor::Job) -> JobPlace {
    match job.place {
        Place::Held { address, size } => JobPlace::Held { address, size },
        Place::OnRing { start, end } => JobPlace::OnRing { start, end },
        Place::Nowhere => JobPlace::Nowhere,
    }
}
