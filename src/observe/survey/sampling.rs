// SPDX-License-Identifier: GPL-2.0

//! Goes through Panthor's groups, and reads who owns each queue and where it stands.

use super::job_progress::ProgressSigns;
use super::sample::{Activity, JobPosition, Sample};
use super::samples::Samples;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{QueueId, SyncOp, Width};
use crate::analysis::walk;
use crate::observe::clients::Clients;
use crate::observe::driver::{
    BindQueue, Client, Driver, GroupCopy, GroupName, JobHandle, QueueState,
};
use crate::observe::error::Result;

/// Passes a copy of each group of `client` to `visit`.
pub(crate) fn for_each_group<D: Driver>(
    driver: &D,
    client: &Client,
    mut visit: impl FnMut(&GroupCopy<D::Job>) -> Result,
) -> Result {
    if !client.has_groups {
        return Ok(());
    }
    let mut handle = 0;
    while let Some(group) = driver.next_group(client.id, handle)? {
        visit(&group)?;
        handle = group.state.name.handle.saturating_add(1);
    }
    Ok(())
}

pub(crate) fn queue_id(context: u32, group: GroupName, index: u8) -> QueueId {
    QueueId::Gpu {
        context,
        group: group.handle,
        index,
    }
}

/// Samples each unfinished queue of `clients`. `earlier` holds the last survey.
pub(crate) fn sample_all<D: Driver>(
    driver: &D,
    clients: &Clients,
    earlier: &Samples<D::Job>,
) -> Result<List<Sample<D::Job>>> {
    let mut samples = List::new();
    for client in clients.list() {
        for_each_group(driver, client, |group| {
            for (queue, oldest) in group.queues.iter() {
                let job = oldest.as_ref().map(|job| (job.number, job.is_held));
                let Some(position) = JobPosition::new(queue.identity, job, queue.was_cut_short)
                else {
                    continue;
                };
                let (name, process) = (group.state.name, group.state.process);
                let id = queue_id(client.context, name, queue.index);
                let mut sample = Sample::new(position, id, name.identity, process);
                sample.job = oldest.as_ref().map(|job| job.handle.clone());
                if position.activity == Activity::Started && group.state.slot.is_some() {
                    // Most jobs finish between two surveys, and are not worth a read of GPU memory.
                    let is_old = earlier.at(position).is_some();
                    sample.signs = ProgressSigns {
                        finished: is_old
                            .then(|| finished_work(driver, group, queue))
                            .flatten(),
                        pointer: (queue.block.as_ref())
                            .map(|block| (group.state.last_tick, block.command_pointer())),
                    };
                }
                samples.push(sample)?;
            }
            Ok(())
        })?;
    }
    for queue in driver.bind_queues()?.iter() {
        samples.extend(
            clients
                .get(queue.client)
                .map(|client| bind_sample(client, queue)),
        )?;
    }
    Ok(samples)
}

/// Reads the object in which the user-space driver counts the finished work of `queue`, if some queue
/// of the group has given its address away by waiting.
fn finished_work<D: Driver>(
    driver: &D,
    group: &GroupCopy<D::Job>,
    queue: &QueueState,
) -> Option<u64> {
    let waits = group
        .queues
        .iter()
        .filter_map(|(sibling, _)| sibling.last_wait);
    let mut waits = waits.filter(|wait| (wait.width, wait.op) == (Width::Bits64, SyncOp::WaitGt));
    let address = waits
        .find_map(|wait| walk::barrier_beside(wait.address, group.queues.len(), queue.index))?;
    let mut value = None;
    let read = driver.with_memory(group.state.name, &mut |memory| {
        value = memory.read_u64(address).ok();
    });
    read.ok().and(value)
}

/// Samples a queue of binds of `client`.
pub(crate) fn bind_sample<J: JobHandle>(client: &Client, queue: &BindQueue<J>) -> Sample<J> {
    let position = JobPosition {
        queue: queue.identity,
        count: queue.oldest.number,
        // Even a bind that has been started counts as held, since nothing times it out.
        activity: Activity::Held,
    };
    let id = QueueId::binds(client.context, queue.handle);
    Sample {
        job: Some(queue.oldest.handle.clone()),
        ..Sample::new(position, id, queue.identity, queue.process)
    }
}
