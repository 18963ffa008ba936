// SPDX-License-Identifier: GPL-2.0

//! How soon a KCPU queue hears of the GPU's set.

use crate::{measure, Row};
use anyhow::{ensure, Result};
use gpu_stream::Assembler;
use guest_support::kbase::{Context, Status, SwTimeline, SyncFile};
use guest_support::kcpu::monotonic;
use guest_support::model::{power, Client, Code};
use guest_support::sharing::Shared;
use guest_support::{kbase, PATIENCE};
use panthor_client::{CpuCaching, Job, Object};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

const RUNS: usize = 201;

/// Spins until `fence` has signalled, and returns the instructions from the interrupt that led to
/// that. The caller has the lowest priority, so it stands still from the one to the other.
fn since_the_interrupt(fence: &SyncFile) -> Result<f64> {
    /// More than a look at the fence takes.
    const INTERRUPTION: Duration = Duration::from_nanos(3000);
    let mut now = monotonic();
    let deadline = now + PATIENCE;
    while now < deadline {
        let before = std::mem::replace(&mut now, monotonic());
        if now - before > INTERRUPTION && fence.status() != Status::Pending {
            let signalled = fence.fences()[0].timestamp;
            let start = if signalled > now { now } else { before };
            ensure!(fence.status() == Status::Signalled);
            return Ok(signalled.saturating_sub(start).as_nanos() as f64);
        }
    }
    anyhow::bail!("the fence did not signal")
}

/// Runs jobs that end by setting `object`. `relay` returns the fence that is to follow each.
///
/// Returns the quartiles. The scheduler runs our worker before Panthor's about as often as after
/// them, so the median falls now in one heap of results and now in the other.
fn latency(
    client: &Client,
    object: &Object,
    mut relay: impl FnMut(&Job, u32) -> Result<SyncFile>,
) -> Result<[f64; 3]> {
    let (group, [gate]) = (client.group(1), client.objects(gpu_stream::Width::Bits32));
    let mut point = 0_u32;
    object.set(0);
    measure::set_policy(libc::SCHED_IDLE, 0)?;
    let results = measure::results_of(RUNS, || {
        let mut code = Assembler::new();
        code.wait_above(&gate, point.into());
        point += 1;
        let job = group.submit(0, code.set_now(object, point.into()))?;
        let fence = relay(&job, point)?;
        // Lets Panthor, and whoever relays, go to sleep.
        thread::sleep(Duration::from_millis(30));
        gate.set(point.into());
        let instructions = since_the_interrupt(&fence);
        job.wait(PATIENCE)?;
        instructions
    });
    measure::set_policy(libc::SCHED_OTHER, 0)?;
    results.map(measure::quartiles)
}

pub(crate) fn gpu_set() -> Result<Vec<Row>> {
    let (client, context, _awake) = (Client::open(), Context::new()?, power::keep_awake());
    let shared = Shared::new(&client, &context, CpuCaching::WriteCombined);
    let (queue, object) = (context.queue()?, shared.for_gpu(0));
    let ours = latency(&client, &object, |_, point| {
        queue.cqs_wait(shared.for_kcpu(0), point - 1)?;
        Ok(queue.fence_signal()?)
    })?;

    // The baseline must not pay for the probes.
    drop((queue, shared, context));
    guest_support::module::reload("");

    let (sink, (jobs, submitted)) = (&SwTimeline::new()?, mpsc::channel::<Job>());
    let baseline = thread::scope(|scope| {
        scope.spawn(move || {
            submitted.iter().try_for_each(|job| {
                kbase::poll(&job, Duration::MAX);
                sink.advance(1)
            })
        });
        latency(&client, &object, move |job, point| {
            jobs.send(job.clone())?;
            Ok(sink.fence(point)?)
        })
    })?;
    let work = "A GPU set reaching our fence";
    Ok(vec![
        Row::new(format!("{work}, lower quartile"), ours[0], baseline[0], 0.7),
        Row::new(format!("{work}, upper quartile"), ours[2], baseline[2], 2.0),
    ])
}
