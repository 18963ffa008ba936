// SPDX-License-Identifier: GPL-2.0

//! The queues in Panthor's records: those of every group, on a slot or not.

use super::clients::Client;
use super::progress::{Activity, Mark, Position};
use super::Look;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{Process, QueueId};
use crate::deadline::Deadline;
use crate::kapi::panthor::{Group, Job, Panthor, Queue};
use crate::process;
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
pub(super) fn position(queue: Queue<'_>, oldest: Option<&Job>) -> Option<Position> {
    let (count, activity) = match oldest {
        Some(job) if job.scheduled.is_some() => (job.finished.seqno(), Activity::Held),
        Some(job) => (job.finished.seqno(), Activity::Started),
        None if queue.was_cut_short() => (0, Activity::Ended),
        None => return None,
    };
    Some(Position {
        queue: queue.identity(),
        count,
        activity,
    })
}

pub(super) fn survey(look: &Look<'_>, panthor: &Panthor) -> Result<List<Mark>> {
    let mut marks = List::new();
    for client in look.state.clients.list() {
        for_each_group(panthor, client, look.deadline, |group| {
            for queue in group.queues() {
                let oldest = queue.oldest_job();
                if let Some(position) = position(queue, oldest.as_ref()) {
                    marks.push(Mark {
                        group: group.identity(),
                        job: oldest.map(|job| job.finished),
                        exception: queue.exception(),
                        ..Mark::new(position, id(client, group, queue), owner(group))
                    })?;
                }
            }
            Ok(())
        })?;
    }
    Ok(marks)
}
