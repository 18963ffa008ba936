// SPDX-License-Identifier: GPL-2.0

//! Finds the shared buffers that the awaited fences of a snapshot came with.

use super::handles::Handles;
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::name::Label;
use crate::analysis::snapshot::sharing::FencedBuffer;
use crate::analysis::snapshot::Snapshot;
use crate::device::fences;
use crate::kapi::panthor::{Buffer, Panthor};
use crate::observe::clock::Deadline;
use crate::observe::driver::Client;
use crate::observe::error::Result;

/// The most buffers in a snapshot, and the most fences of each queue for which a buffer is sought.
const MOST_FENCED_BUFFERS: usize = 256;
const FENCES_OF_QUEUE: usize = 64;

#[inline(never)]
pub(super) fn add(
    panthor: &Panthor,
    clients: &[Client],
    deadline: Deadline<'_>,
    snapshot: &mut Snapshot,
) -> Result {
    let mut sought = List::collect(snapshot.queues.iter().flat_map(|queue| {
        let first = queue.awaited.iter().take(FENCES_OF_QUEUE);
        first.map(|fence| (queue.process.pid, fence.id))
    }))?;
    sort_by_key(&mut sought, |&key| key);
    let is_waiting = |pid| sought.binary_search_by_key(&pid, |&(pid, _)| pid).is_ok();
    let (fenced_buffers, deadline) = (&mut snapshot.fenced_buffers, deadline.halfway());

    let mut clients = clients.iter().filter(|client| is_waiting(client.pid));
    let outcome = clients.try_for_each(|client| {
        let (pid, mut handles) = (client.pid, Handles::new(panthor, deadline));
        // `look` runs under a spinlock, where the list must not grow.
        fenced_buffers.reserve(MOST_FENCED_BUFFERS.saturating_sub(fenced_buffers.len()))?;
        let mut look = |handle, buffer: Buffer<'_>| {
            buffer.for_each_fence(|fence| {
                let fence = fences::id(fence);
                if fenced_buffers.len() < MOST_FENCED_BUFFERS
                    && sought.binary_search(&(pid, fence)).is_ok()
                {
                    let _ = fenced_buffers.push(FencedBuffer {
                        fence,
                        pid,
                        handle,
                        size: buffer.size(),
                        label: buffer.try_label(Label::new).ok(),
                    });
                }
            })
        };
        while handles
            .find(|all, from| all.shared_buffer(client.id, from, &mut look))?
            .is_some()
        {}
        Ok(())
    });
    sort_by_key(fenced_buffers, FencedBuffer::key);
    outcome
}
