// SPDX-License-Identifier: GPL-2.0

//! Memory, and how reading grows with the number of operations.

use crate::reading::Files;
use crate::{measure, Row};
use anyhow::{Context as _, Result};
use guest_support::debugfs;
use guest_support::kcpu::Client;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{io, thread};

const COMMANDS_IN_QUEUE: usize = 250;

/// The most instructions for one line of `csf_sync`.
pub(crate) const LINE: f64 = 1_500.0;

/// Returns the bytes that the kernel has from kmalloc and vmalloc.
fn kernel_heap(meminfo: &File) -> Result<f64> {
    let mut buffer = [0; 4096];
    let length = meminfo.read_at(&mut buffer, 0)?;
    let text = std::str::from_utf8(&buffer[..length])?;
    let kib = |name| {
        text.split_once(name)?
            .1
            .split_whitespace()
            .next()?
            .parse::<f64>()
            .ok()
    };
    let sum = kib("SUnreclaim:")
        .zip(kib("VmallocUsed:"))
        .map(|(slab, vmalloc)| slab + vmalloc);
    Ok(sum.context("/proc/meminfo lacks a field")? * 1024.0)
}

/// Returns by how much the kernel's heap grows at most during `work`.
pub(crate) fn peak_heap(work: impl FnOnce() -> io::Result<()> + Send) -> Result<f64> {
    let meminfo = File::open("/proc/meminfo")?;
    // Lets deferred frees of earlier work finish.
    thread::sleep(Duration::from_millis(200));
    // Memory that the allocator has at hand would not show as growth.
    for cache in fs::read_dir("/sys/kernel/slab")? {
        fs::write(cache?.path().join("shrink"), "1")?;
    }
    // Folds the per-CPU parts of the counters in.
    fs::write("/proc/sys/vm/stat_refresh", "1")?;
    let before = kernel_heap(&meminfo)?;
    let mut peak = before;
    let sample = || kernel_heap(&meminfo).map(|now| peak = peak.max(now));
    measure::sample_during(Duration::from_micros(50), sample, || Ok(work()?))?;
    Ok(peak - before)
}

/// Returns a context with so many pending `operations`, and its files. Each queue waits for the
/// one before it, and has sets and waits by turns.
fn chain_of_queues(operations: usize) -> Result<(Client, Files)> {
    let client = Client::open();
    let objects = client.objects::<256>();
    for pair in objects.windows(2).take(operations / COMMANDS_IN_QUEUE) {
        let queue = client.queue();
        for value in 0..COMMANDS_IN_QUEUE as u32 / 2 {
            queue.cqs_wait(pair[0], value)?;
            queue.cqs_set(pair[1])?;
        }
        queue.leave();
    }
    let files = Files(debugfs::Context::own(client.context.id()));
    Ok((client, files))
}

/// Returns the instructions and the memory for reading `file` with so many `operations`.
fn cost_of_reading(file: &str, operations: usize) -> Result<(f64, f64)> {
    let (_client, files) = chain_of_queues(operations)?;
    let read = || files.read(file);
    let time = measure::median_of(1, || measure::once(read))?;
    Ok((time, measure::median_of(1, || peak_heap(read))?))
}

pub(crate) fn reading(file: &str) -> Result<Vec<Row>> {
    let many = cost_of_reading(file, 60_000)?;
    let few = cost_of_reading(file, 6_000)?;
    let work = format!("Reading {file}, 60,000 operations");
    Ok(vec![
        Row::new(&work, many.0, few.0, 11.0),
        Row::new(work + ", bytes", many.1, few.1, 11.0),
    ])
}

pub(crate) fn kcpu_line() -> Result<Row> {
    let (_client, files) = chain_of_queues(60_000)?;
    let lines = files.0.csf_sync().lines().count();
    let cost = measure::on_this_thread(|| files.read("csf_sync"))?;
    let row = Row::at_most("A KCPU line of csf_sync", cost / lines as f64, LINE);
    Ok(row.cut_if(files.is_cut()))
}

/// Measures what the cgroup is charged, which includes the allocator's rounding and bookkeeping.
pub(crate) fn empty_queue() -> Result<Vec<Row>> {
    const CONTEXTS: usize = 128;
    let write = |file: &str, text| fs::write(format!("/sys/fs/cgroup/{file}"), text);
    let charged = || {
        anyhow::Ok(
            fs::read_to_string("/sys/fs/cgroup/bench/memory.current")?
                .trim()
                .parse::<f64>()?,
        )
    };
    write("cgroup.subtree_control", "+memory")?;
    fs::create_dir_all("/sys/fs/cgroup/bench")?;
    let clients = [(); CONTEXTS].map(|()| Client::open());

    write("bench/cgroup.procs", "0")?;
    let before = charged()?;
    for client in &clients {
        let [gate] = client.objects();
        // One that has been used keeps its last fence.
        for value in 0..256 {
            let queue = client.queue();
            queue.cqs_wait(gate, value)?;
            queue.fence_signal()?;
            client.store(gate, (value + 1).into());
            queue.leave();
        }
    }
    // Closed files are freed after a grace period.
    thread::sleep(Duration::from_secs(1));
    let size = (charged()? - before) / (CONTEXTS * 256) as f64;
    write("cgroup.procs", "0")?;
    let work = "An empty queue that has been used, bytes";
    Ok(vec![Row::at_most(work, size, 1024.0)])
}
