// SPDX-License-Identifier: GPL-2.0

//! The queues of asynchronous VM_BIND operations, of which each address space has one.

use super::jobs;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{AddressSpace, Queue, QueueId, Snapshot};
use crate::device::coverage::{Coverage, Round};
use crate::device::process;
use crate::gpu::backend::LockedGpu;
use crate::gpu::clients::Client;
use crate::gpu::progress::{Activity, JobPosition, Sample};
use crate::kapi::panthor::{JobBuffer, Panthor};
use kernel::prelude::*;

/// No further queue is added once those of a round have this many jobs and fences.
const MOST_ITEMS: usize = 1 << 16;

/// Passes on a sample of each queue that has work, with its client and the handle of its VM.
fn for_each(
    locked: &LockedGpu<'_>,
    panthor: &Panthor,
    mut each: impl FnMut(&Client, u8, Sample) -> Result,
) -> Result {
    // Finding a client takes a pass over all, and few have binds.
    let clients = locked.deadline.retry(|| panthor.try_clients().ok())?;
    let with_binds = List::collect(clients.with_binds())?;
    drop(clients);
    for client in with_binds.iter().filter_map(|&id| locked.clients.get(id)) {
        let mut from = 0;
        loop {
            let clients = locked.deadline.retry(|| panthor.try_clients().ok())?;
            let queue = clients.bind_queue(client.id, from);
            let Some((handle, identity, oldest)) =
                queue.map(|it| (it.handle(), it.identity(), it.oldest_job()))
            else {
                break;
            };
            let process = process::new(client.pid, &clients.process_name(client.id));
            drop(clients);
            from = u32::from(handle) + 1;
            let Some(job) = oldest else { continue };
            let position = JobPosition {
                queue: identity,
                count: job.finished.seqno(),
                // Nothing times a bind out.
                activity: Activity::Held,
            };
            let sample = Sample {
                job: Some(job.finished),
                ..Sample::new(position, QueueId::binds(client.context, handle), process)
            };
            each(client, handle, sample)?;
        }
        if with_binds.len() > 1 && !locked.deadline.allows_more() {
            return Err(EBUSY);
        }
    }
    Ok(())
}

pub(super) fn survey(
    locked: &LockedGpu<'_>,
    panthor: &Panthor,
    samples: &mut List<Sample>,
) -> Result {
    for_each(locked, panthor, |_, _, sample| Ok(samples.push(sample)?))
}

#[inline(never)]
pub(super) fn add(
    locked: &LockedGpu<'_>,
    panthor: &Panthor,
    buffer: &mut JobBuffer,
    coverage: Coverage,
    snapshot: &mut Snapshot,
) -> Result {
    (coverage.rounds()).try_for_each(|round| add_round(locked, panthor, buffer, round, snapshot))
}

fn add_round(
    locked: &LockedGpu<'_>,
    panthor: &Panthor,
    buffer: &mut JobBuffer,
    round: Round,
    snapshot: &mut Snapshot,
) -> Result {
    let mut items = 0;
    for_each(locked, panthor, |client, handle, sample| {
        if !round.is_for(|scope| scope.has_gpu_group(client.context, client.pid)) {
            return Ok(());
        }
        if items > MOST_ITEMS {
            return Err(E2BIG);
        }
        let clients = locked.deadline.retry(|| panthor.try_clients().ok())?;
        let source = clients.bind_queue(client.id, handle.into());
        let source = source.filter(|it| it.identity() == sample.position.queue);
        let Some(jobs) = source.map(|source| buffer.gather_binds(&source)) else {
            return Ok(());
        };
        drop(clients);
        let mut queue = Queue::new(sample.id, sample.process, AddressSpace::NONE);
        queue.progress = locked.samples.progress(sample.position, locked.device);
        jobs::describe(&jobs, &mut queue)?;
        items += queue.jobs.len() + queue.awaited.len();
        Ok((snapshot.queues).extend(Some(queue).filter(Queue::is_unfinished))?)
    })
}
