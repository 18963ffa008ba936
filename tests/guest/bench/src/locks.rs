// SPDX-License-Identifier: GPL-2.0

//! For how long the module keeps Panthor from its own locks.

use crate::frame::{Frame, LOADS};
use crate::reading::Files;
use crate::{trace, Row};
use anyhow::{ensure, Context as _, Result};
use gpu_stream::{Assembler, Condition, Width};
use guest_programs::vulkan::Device;
use guest_support::debugfs;
use guest_support::kbase::SwTimeline;
use guest_support::model::{self, power, Client, Code};
use panthor_client::{Group, Object};
use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::Duration;
use std::{io, thread};

pub(crate) const LONGEST_HOLD: f64 = 500_000.0;

/// The most queues that a group can have.
const QUEUES: u32 = 8;

/// More jobs, or more fences, than the module shows for a queue.
const MANY: usize = 1_500;

/// Puts work on a group whose queues each stand at a first job.
type Hostile = fn(&Client, &Group, &Object) -> Result<Vec<SwTimeline>>;

pub(crate) fn holds() -> Result<Vec<Row>> {
    let hostile: [(_, Hostile); 5] = [
        ("endless loops", endless_loops),
        ("calls within calls", nested_calls),
        ("full rings", full_rings),
        ("12,000 jobs behind a fence", held_jobs),
        ("jobs behind 1,500 fences", many_dependencies),
    ];
    let mut rows = of_panvk()?;
    for (name, fill) in hostile {
        rows.push(of_hostile(name, fill)?);
    }
    Ok(rows)
}

fn of_panvk() -> Result<Vec<Row>> {
    let device = Device::open()?;
    let row = |(name, load)| {
        let look = |files| Ok(longest_hold(name, files)?.cut_if(files.is_cut()));
        Ok(Frame::record(&device, load)?.hang(look)?.0)
    };
    LOADS.into_iter().map(row).collect()
}

fn of_hostile(name: &str, fill: Hostile) -> Result<Row> {
    debugfs::write("fence_signal_timeout_enable", 0);
    let client = Client::open();
    let (group, [gate, counter]) = (client.group(QUEUES), client.objects(Width::Bits32));
    for queue in 0..QUEUES {
        group.submit(queue, Assembler::new().wait_above(&gate, 0))?;
    }
    model::wait_until_blocked_on(gate.address());
    let _timelines = fill(&client, &group, &counter)?;
    power::wait_until_asleep();
    let row = longest_hold(name, Files::of_gpu_client())?;
    ensure!(!group.state()?.timed_out, "{name}: the group ended early");
    Ok(row)
}

/// Reads both files with the GPU asleep and awake, and lets the watcher survey the queues.
pub(crate) fn longest_hold(name: &str, files: Files) -> Result<Row> {
    let events = ["panthor_lock_taken", "panthor_lock_released"];
    let holds = trace::spans("mali_csf_sync", events, || {
        files.read("csf_sync_why")?;
        let _awake = power::keep_awake();
        thread::sleep(Duration::from_millis(300));
        Ok(files.read("csf_sync")?)
    })?;
    let mut longest = BTreeMap::new();
    for hold in &holds {
        let lock = hold.fields.trim_start_matches("lock=");
        let so_far = longest.entry(lock).or_insert(0.0);
        *so_far = (hold.ran + hold.slept).max(*so_far);
    }
    println!("({name}: {} holds, the longest {longest:.0?})", holds.len());
    longest.get("vm").context("no stream was read")?;
    let longest = longest.into_values().fold(0.0, f64::max);
    let work = format!("Longest hold of a lock: {name}");
    Ok(Row::at_most(work, longest, LONGEST_HOLD))
}

fn on_each_queue(mut submit: impl FnMut(u32) -> io::Result<()>) -> Result<()> {
    Ok((0..QUEUES).try_for_each(&mut submit)?)
}

fn endless_loops(_: &Client, group: &Group, counter: &Object) -> Result<Vec<SwTimeline>> {
    on_each_queue(|queue| {
        let mut code = Assembler::new();
        if queue % 2 == 0 {
            code.add_now(counter, 1);
        }
        code.add(Width::Bits32, 0, 0, 1);
        let back = -1 - code.words().len() as i16;
        code.branch(Condition::Always, 0, back);
        group.submit(queue, &code).map(drop)
    })?;
    Ok(Vec::new())
}

/// Each of 5 levels calls the one below it 100 times.
fn nested_calls(client: &Client, group: &Group, counter: &Object) -> Result<Vec<SwTimeline>> {
    let mut code = Assembler::new();
    code.add_now(counter, 1);
    for _ in 0..5 {
        let (address, size) = (client.vm.upload(&code)?, code.size());
        code = Assembler::new();
        for _ in 0..100 {
            code.call_buffer(address, size);
        }
    }
    on_each_queue(|queue| group.submit(queue, &code).map(drop))?;
    Ok(Vec::new())
}

fn full_rings(client: &Client, group: &Group, counter: &Object) -> Result<Vec<SwTimeline>> {
    submit_jobs(client, group, counter, MANY, &[])?;
    Ok(Vec::new())
}

fn held_jobs(client: &Client, group: &Group, counter: &Object) -> Result<Vec<SwTimeline>> {
    let timelines = vec![SwTimeline::new()?];
    submit_jobs(client, group, counter, MANY, &timelines)?;
    Ok(timelines)
}

fn many_dependencies(client: &Client, group: &Group, counter: &Object) -> Result<Vec<SwTimeline>> {
    let timelines = (0..MANY).map(|_| SwTimeline::new());
    let timelines = timelines.collect::<io::Result<Vec<_>>>()?;
    submit_jobs(client, group, counter, 1, &timelines)?;
    Ok(timelines)
}

/// Gives each queue `count` short jobs, which each wait for a fence of every timeline.
fn submit_jobs(
    client: &Client,
    group: &Group,
    counter: &Object,
    count: usize,
    timelines: &[SwTimeline],
) -> Result<()> {
    let mut code = Assembler::new();
    let address = client.vm.upload(code.add_now(counter, 1))?;
    let fences = timelines.iter().map(|timeline| timeline.fence(1));
    let fences = fences.collect::<io::Result<Vec<_>>>()?;
    let after: Vec<_> = fences.iter().map(AsFd::as_fd).collect();
    let submit = |queue| group.submit_at(queue, address, code.size(), &after);
    on_each_queue(|queue| (0..count).try_for_each(|_| submit(queue).map(drop)))
}
