// SPDX-License-Identifier: GPL-2.0

//! Copies the jobs of a queue, and the fences that they wait for.

use crate::analysis::collections::list::OutOfMemory;
use crate::analysis::snapshot::{Job, Queue, Span, Truncation};
use crate::device::fences;
use crate::kapi::panthor::{self, JobList};
use crate::kapi::system;

/// The most fences, with arrays and chains unwrapped, that are listed for one queue.
const AWAITED: usize = 4096;

/// Adds `jobs` to `queue`. This needs no lock.
pub(super) fn describe(jobs: &JobList<'_>, queue: &mut Queue) -> Result<(), OutOfMemory> {
    let mut complete = jobs.is_complete;
    let age = |job: &panthor::Job| system::uptime_ms().saturating_sub(job.submitted_ms);
    queue.progress.age_ms = jobs.list().first().map(age);

    let mut allowance = AWAITED;
    for job in jobs.list() {
        let first = queue.awaited.len();
        for leaf in (jobs.dependencies(job).iter()).flat_map(|fence| fence.leaves()) {
            let Some(left) = allowance.checked_sub(1) else {
                complete = false;
                break;
            };
            allowance = left;
            queue.awaited.extend(fences::if_pending(&leaf))?;
        }
        queue.jobs.push(Job {
            finished: fences::id(&job.finished),
            scheduled: job.scheduled.as_deref().map(fences::id),
            dependencies: Span {
                start: first as u32,
                len: (queue.awaited.len() - first) as u32,
            },
            operations_end: 0,
        })?;
    }
    queue.truncated = (!complete).then_some(Truncation::OperationLimit);
    Ok(())
}
