// SPDX-License-Identifier: GPL-2.0

//! Going through Panthor's groups, and reading who owns each queue and where it stands.

use super::incidents::Recorder;
use super::{binds, group};
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{Process, QueueId};
use crate::analysis::walk;
use crate::device::deadline::Deadline;
use crate::device::process;
use crate::gpu::backend::LockedGpu;
use crate::gpu::clients::Client;
use crate::gpu::pace::Pulse;
use crate::gpu::progress::{Activity, JobPosition, Sample};
use crate::kapi::panthor::{Group, Job, Panthor, Queue};
use kernel::prelude::*;

/// Visits each group of `client`, locked. The visit must be short.
pub(super) fn for_each_group(
    panthor: &Panthor,
    client: &Client,
    deadline: Deadline,
    mut visit: impl FnMut(&Group<'_>) -> Result,
) -> Result {
    if !client.has_groups {
        return Ok(());
    }
    let lock = |handle| panthor.try_clients()?.try_group(client.id, handle);
    let mut handle = 0;
    while let Some(group) = deadline.retry(|| lock(handle).ok())? {
        visit(&group)?;
        handle = group.handle().saturating_add(1);
    }
    Ok(())
}

pub(super) fn owner(group: &Group<'_>) -> Process {
    let (pid, comm) = group.owner();
    process::new(pid, &comm)
}

pub(super) fn id(client: &Client, group: &Group<'_>, queue: Queue<'_>) -> QueueId {
    QueueId::Gpu {
        context: client.context,
        group: group.handle(),
        index: queue.index(),
    }
}

/// Returns where `queue` stands, if it has work left.
pub(super) fn position(queue: Queue<'_>, oldest: Option<&Job>) -> Option<JobPosition> {
    let (count, activity) = match oldest {
        Some(job) if job.scheduled.is_some() => (job.finished.seqno(), Activity::Held),
        Some(job) => (job.finished.seqno(), Activity::Started),
        None if queue.was_cut_short() => (0, Activity::Ended),
        None => return None,
    };
    Some(JobPosition {
        queue: queue.identity(),
        count,
        activity,
    })
}

/// Looks at the progress of a queue within its job, if that is on the ring and not new.
fn pulse(
    locked: &LockedGpu<'_>,
    panthor: &Panthor,
    (group, queue): (&Group<'_>, Queue<'_>),
    position: JobPosition,
) -> Pulse {
    let Some(slot) = group
        .slot()
        .filter(|_| position.activity == Activity::Started)
    else {
        return Pulse::default();
    };
    let waits = group.queues().filter_map(Queue::last_wait);
    let waits = waits.filter(|wait| wait.wide && wait.greater);
    let barrier = waits
        .filter(|_| locked.samples.has_seen(position))
        .find_map(|wait| walk::barrier_beside(wait.address, group.queues().count(), queue.index()));
    let finished = barrier.and_then(|address| {
        let mut value = [0; size_of::<u64>()];
        group::read(locked.gpu, panthor, group, address, &mut value)
            .ok()?
            .ok()?;
        Some(u64::from_le_bytes(value))
    });
    let block = (group.interface()).and_then(|it| Recorder::block(it, slot, queue.index()));
    Pulse {
        finished,
        pointer: block.map(|block| (group.last_tick(), block.command_pointer())),
    }
}

pub(super) fn survey(locked: &LockedGpu<'_>, panthor: &Panthor) -> Result<List<Sample>> {
    let mut samples = List::new();
    for client in locked.clients.list() {
        for_each_group(panthor, client, locked.deadline, |group| {
            for queue in group.queues() {
                let oldest = queue.oldest_job();
                if let Some(position) = position(queue, oldest.as_ref()) {
                    samples.push(Sample {
                        group: group.identity(),
                        job: oldest.map(|job| job.finished),
                        pulse: pulse(locked, panthor, (group, queue), position),
                        ..Sample::new(position, id(client, group, queue), owner(group))
                    })?;
                }
            }
            Ok(())
        })?;
    }
    binds::survey(locked, panthor, &mut samples)?;
    Ok(samples)
}
