// SPDX-License-Identifier: GPL-2.0

//! Hangs in which KCPU queues take part.

use crate::gpu;
use crate::scene::*;
use gpu_stream::Assembler;
use guest_model::Client;
use guest_support::debugfs::{self, Context};
use guest_support::{wait_until, PATIENCE};
use kbase::{EventMemory, Queue, Status, SwTimeline};
use std::os::fd::AsFd;

const TIMED_OUT: Status = Status::Failed(libc::ETIMEDOUT);

/// A context whose one queue waits for an object that nobody sets.
pub(crate) struct Blocked {
    pub(crate) queue: Queue,
    pub(crate) memory: EventMemory,
    pub(crate) context: kbase::Context,
}

impl Blocked {
    pub(crate) fn new() -> Self {
        let context = kbase::Context::new().unwrap();
        let (memory, queue) = (context.event_memory(1).unwrap(), context.queue().unwrap());
        queue.cqs_wait(memory.object32(0), 0).unwrap();
        Self {
            queue,
            memory,
            context,
        }
    }

    /// Queues a signal behind the wait, and waits until the timer has failed it.
    pub(crate) fn time_out(&self) {
        let fence = self.queue.fence_signal().unwrap();
        assert_eq!(fence.wait(PATIENCE), TIMED_OUT);
    }
}

#[test]
fn hang_02_the_log_blames_the_wait_and_not_the_fence() {
    let mut scene = Scene::new();
    debugfs::write("fence_signal_timeout_ms", 300);
    let blocked = Blocked::new();
    blocked.time_out();

    let (logged, kept) = scene.time_out();
    let (_, verdict) = logged.split_once("verdict:").unwrap();
    let (queue, address) = (blocked.queue.name(), blocked.memory.address());
    assert!(verdict.starts_with(&format!("no-writer {queue} of ")));
    let wait = format!("waits for: 32-bit object {address:#018x} to be > 0; it holds 0");
    assert_holds(verdict, &[&wait]);
    assert!(!verdict.contains("fence"), "{verdict}");
    assert_holds(&assert_explained(&logged, STUCK), &[&wait]);
    assert_holds(&assert_explained(&kept, STUCK), &[&wait]);
}

#[test]
fn hang_10_one_member_of_a_merged_fence_is_late() {
    let mut scene = Scene::on_hold();
    let timelines = [(); 3].map(|()| SwTimeline::new().unwrap());
    let fences = [0, 1, 2].map(|at| timelines[at].fence(71 + at as u32).unwrap());
    let merged = fences[0]
        .merge(&fences[1])
        .unwrap()
        .merge(&fences[2])
        .unwrap();
    assert_eq!(merged.fences().len(), 3);
    let context = kbase::Context::new().unwrap();
    let queue = context.queue().unwrap();
    queue.fence_wait(&merged).unwrap();
    let _fence = queue.fence_signal().unwrap();
    timelines[0].advance(71).unwrap();
    timelines[1].advance(72).unwrap();

    let why = scene.diagnose(Context::own(context.id()), "foreign-fence", &queue.name());
    assert_holds(&why, &["#73 of driver sw_sync on timeline "]);
    assert_eq!(why.matches(" for: fence ").count(), 1, "{why}");
}

/// A fence can be awaited only once it exists, so no queue can wait for a job that depends on the
/// queue's own later signal. A second queue and a sync object close the ring.
#[test]
fn hang_11_a_cycle_through_both_kinds_of_queue() {
    let mut scene = Scene::on_hold();
    let signaller = Blocked::new();
    let fence = signaller.queue.fence_signal().unwrap();
    let client = Client::open();
    let group = client.group(1);
    let job = group.submit_after(0, Assembler::new().move32(0, 1), &[fence.as_fd()]);
    let waiter = signaller.context.queue().unwrap();
    waiter.fence_wait(job.unwrap()).unwrap();
    waiter.cqs_set(signaller.memory.object32(0)).unwrap();

    let context = Context::own(signaller.context.id());
    let (k0, k1) = (signaller.queue.name(), waiter.name());
    let g0 = gpu::name(context_of(context.pid, Some(context)), &group, 0);
    wait_for_verdict(context, "verdict:cycle");
    println!("{}", explain(&["--dot"]).1);
    let why = scene.diagnose(context, "cycle", &k0);
    let ring = format!("chain: {k0} -> {k1} -> {g0} -> {k0}\n");
    assert_holds(&why, &[&ring, "it keeps a job off the ring"]);
}

/// Returns how many reports `log` holds, and how many it says were left out.
fn count_reports(log: &str) -> (usize, usize) {
    let counts = log.lines().filter_map(|line| {
        let rest = line.strip_prefix("mali_csf_sync: left out: ")?;
        rest.strip_suffix(" timeout reports")?.parse::<usize>().ok()
    });
    (log.matches("end of timeout report").count(), counts.sum())
}

#[test]
fn hang_12_fifty_contexts_time_out_again_and_again() {
    const CONTEXTS: usize = 50;
    const ROUNDS: usize = 4;

    let mut scene = Scene::new();
    debugfs::write("fence_signal_timeout_ms", 100);
    let all: Vec<_> = (0..CONTEXTS).map(|_| Blocked::new()).collect();
    for _ in 0..ROUNDS {
        let fences: Vec<_> = all
            .iter()
            .map(|it| it.queue.fence_signal().unwrap())
            .collect();
        assert!(fences.iter().all(|it| it.wait(PATIENCE) == TIMED_OUT));
    }
    wait_until("every timeout to be logged or counted", || {
        let (logged, left_out) = count_reports(scene.log.text());
        logged + left_out == CONTEXTS * ROUNDS
    });

    let log = scene.log.text();
    let (logged, left_out) = count_reports(log);
    assert!(log.lines().count() <= 300 && left_out > logged, "{log}");
    let text = assert_explained(log, STUCK);
    assert_eq!(text.matches("verdict:no-writer").count(), logged);
    assert_holds(
        &text,
        &[&format!("kept {left_out} more reports out of the log")],
    );
    // The one full report shows them all.
    let text = assert_explained(&kept(), STUCK);
    assert_eq!(text.matches("verdict:no-writer").count(), CONTEXTS);
}
