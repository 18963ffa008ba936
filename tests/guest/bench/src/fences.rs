// SPDX-License-Identifier: GPL-2.0

//! The cost of commands on fences.

use crate::{measure, Row};
use anyhow::{ensure, Result};
use guest_support::kbase::{Status, SwTimeline, SyncFile};
use guest_support::kcpu::{monotonic, outcome, Client};
use guest_support::{debugfs, kbase, PATIENCE};
use std::os::fd::{IntoRawFd, OwnedFd};
use std::time::Duration;
use std::{io, thread};

/// Closes `fence` with one system call, where dropping it in a debug build makes two.
fn close(fence: SyncFile) {
    // SAFETY: The descriptor is ours.
    unsafe { libc::close(OwnedFd::from(fence).into_raw_fd()) };
}

pub(crate) fn signal() -> Result<Vec<Row>> {
    let (queue, timeline) = (Client::open().queue(), SwTimeline::new()?);
    let ours = measure::mean(|| queue.fence_signal().map(close))?;
    let mut point = 0;
    let baseline = measure::mean(|| {
        point += 1;
        let fence = timeline.fence(point)?;
        timeline.advance(1).map(|()| close(fence))
    })?;
    Ok(vec![Row::new(
        "FENCE_SIGNAL on an idle queue, then close",
        ours,
        baseline,
        0.9,
    )])
}

pub(crate) fn timer() -> Result<Vec<Row>> {
    let behind_a_wait = |enabled: u8| {
        debugfs::write("fence_signal_timeout_enable", enabled);
        let client = Client::open();
        let (setter, queue, [gate]) = (client.queue(), client.queue(), client.objects());
        measure::mean(|| {
            queue.cqs_wait(gate, gate.value() as u32)?;
            let fence = queue.fence_signal()?;
            setter.cqs_set(gate).map(|()| close(fence))
        })
    };
    let (enabled, disabled) = (behind_a_wait(1)?, behind_a_wait(0)?);
    Ok(vec![Row::new(
        "A signal behind a wait, timer enabled",
        enabled,
        disabled,
        1.05,
    )])
}

/// Returns the instructions from the call that advances `source` until `relayed` signals.
fn latency(source: &SwTimeline, relayed: &SyncFile) -> Result<f64> {
    // Lets whoever relays go to sleep.
    thread::sleep(Duration::from_millis(1));
    let start = monotonic();
    source.advance(1)?;
    ensure!(outcome(relayed) == Status::Signalled);
    Ok((relayed.fences()[0].timestamp - start).as_nanos() as f64)
}

pub(crate) fn relay() -> Result<Vec<Row>> {
    const RUNS: usize = 301;
    let (queue, source) = (Client::open().queue(), SwTimeline::new()?);
    let mut point = 0;
    let ours = measure::median_of(RUNS, || {
        point += 1;
        queue.fence_wait(source.fence(point)?)?;
        latency(&source, &queue.fence_signal()?)
    })?;

    let (source, sink) = (SwTimeline::new()?, SwTimeline::new()?);
    let relay = || {
        (1..=RUNS as u32 + 1).try_for_each(|point| {
            let fence = source.fence(point)?;
            kbase::poll(&fence, Duration::MAX);
            sink.advance(1)
        })
    };
    let mut point = 0;
    let baseline = thread::scope(|scope| {
        scope.spawn(relay);
        measure::median_of(RUNS, || {
            point += 1;
            latency(&source, &sink.fence(point)?)
        })
    })?;
    Ok(vec![Row::new(
        "A foreign signal reaching our next fence",
        ours,
        baseline,
        0.7,
    )])
}

/// Merges the fence at `point` of each timeline into one array.
fn merge(timelines: &[SwTimeline], point: u32) -> io::Result<SyncFile> {
    match timelines {
        [only] => only.fence(point),
        _ => {
            let (first, second) = timelines.split_at(timelines.len() / 2);
            merge(first, point)?.merge(merge(second, point)?)
        }
    }
}

pub(crate) fn array() -> Result<Vec<Row>> {
    const MEMBERS: usize = 1000;
    let queue = Client::open().queue();
    let timelines = (0..MEMBERS).map(|_| SwTimeline::new());
    let mut timelines = timelines.collect::<io::Result<Vec<_>>>()?;
    let (mut point, mut rows) = (0, Vec::new());

    // An array is sorted by fence context, which is the order in which the timelines were made.
    for order in ["first to last", "last to first"] {
        // `watch` starts to wait for the array, and may return a fence to poll in its place.
        let mut cost = |watch: &dyn Fn(&SyncFile) -> io::Result<Option<SyncFile>>| {
            measure::median_of(11, || {
                point += 1;
                let array = merge(&timelines, point)?;
                ensure!(array.fences().len() == MEMBERS);
                measure::once(|| {
                    let relayed = watch(&array)?;
                    timelines
                        .iter()
                        .try_for_each(|timeline| timeline.advance(1))?;
                    assert_ne!(kbase::poll(relayed.as_ref().unwrap_or(&array), PATIENCE), 0);
                    Ok(())
                })
            })
        };
        let ours = cost(&|array| {
            queue
                .fence_wait(array)
                .and_then(|()| queue.fence_signal().map(Some))
        })?;
        let baseline = cost(&|array| {
            assert_eq!(kbase::poll(array, Duration::ZERO), 0);
            Ok(None)
        })?;
        rows.push(Row::new(
            format!("FENCE_WAIT on 1,000 fences, {order}"),
            ours,
            baseline,
            1.2,
        ));
        timelines.reverse();
    }
    Ok(rows)
}
