// SPDX-License-Identifier: GPL-2.0

//! Copies the queues of asynchronous VM_BIND operations, of which each address space has one.

use super::queue::add_jobs;
use crate::analysis::snapshot::{AddressSpace, Queue, Snapshot};
use crate::observe::clients::Clients;
use crate::observe::coverage::Coverage;
use crate::observe::driver::Driver;
use crate::observe::error::{Error, Result};
use crate::observe::survey::{bind_sample, Samples, Settings};

/// No further queue is added once those of a round have this many jobs and fences.
const MOST_ITEMS: usize = 1 << 16;

#[inline(never)]
pub(super) fn add<D: Driver>(
    driver: &mut D,
    clients: &Clients,
    samples: &Samples<D::Job>,
    settings: Settings,
    coverage: Coverage<'_>,
    snapshot: &mut Snapshot,
) -> Result {
    let (sources, clock) = (driver.bind_queues()?, coverage.deadline.clock());
    for round in coverage.rounds() {
        let mut items = 0;
        for source in sources.iter() {
            let client = clients.get(source.client).filter(|client| {
                round.is_for(|scope| scope.has_gpu_group(client.context, client.pid))
            });
            let Some(client) = client else { continue };
            if items > MOST_ITEMS {
                return Err(Error::TooLarge);
            }
            // However late it is, a round gets its first queue.
            if items != 0 && !coverage.deadline.allows_more() {
                return Err(Error::OutOfTime);
            }
            let sample = bind_sample(client, source);
            let mut queue = Queue::new(sample.id, sample.process, AddressSpace::NONE);
            queue.progress = samples.progress(sample.position, clock.awake_ms(), settings);
            add_jobs(&mut queue, driver.bind_jobs(source)?, clock);
            items += queue.jobs.len() + queue.awaited.len();
            if queue.is_unfinished() {
                snapshot.queues.push(queue)?;
            }
        }
    }
    Ok(())
}
