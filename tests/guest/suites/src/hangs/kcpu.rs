// SPDX-License-Identifier: GPL-2.0

//! Hangs in which KCPU queues take part.

use super::diagnosis::*;
use gpu_stream::Assembler;
use guest_support::csf_sync::{explain, STUCK};
use guest_support::debugfs::{self, Context};
use guest_support::gpu::Program;
use guest_support::hang::KcpuHang;
use guest_support::kbase::{Status, SwTimeline};
use guest_support::kmsg::KernelLog;
use guest_support::report::{kept, END};
use guest_support::{assert_holds, kbase, wait_until, PATIENCE};
use std::os::fd::AsFd;

const TIMED_OUT: Status = Status::Failed(libc::ETIMEDOUT);

#[test]
fn hang_02_the_log_blames_the_wait_and_not_the_fence() {
    let mut log = KernelLog::with_timeout(300);
    let hang = KcpuHang::timed_out();

    let (logged, kept) = time_out(&mut log);
    let (_, verdict) = logged.split_once("verdict:").unwrap();
    let (queue, address) = (hang.queue.name(), hang.memory.address());
    assert!(verdict.starts_with(&format!("no-writer {queue} of ")));
    let wait = format!("waits for: 32-bit object {address:#018x} to be > 0; it holds 0");
    assert_holds(verdict, &[&wait]);
    assert!(!verdict.contains("fence"), "{verdict}");
    assert_holds(&assert_explained(&logged, STUCK), &[&wait]);
    assert_holds(&assert_explained(&kept, STUCK), &[&wait]);
}

#[test]
fn hang_10_one_member_of_a_merged_fence_is_late() {
    let mut log = on_hold();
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

    let why = diagnose(
        &mut log,
        Context::own(context.id()),
        "foreign-fence",
        &queue.name(),
    );
    assert_holds(&why, &["#73 of driver sw_sync on timeline "]);
    assert_eq!(why.matches(" for: fence ").count(), 1, "{why}");
}

/// A fence can be awaited only once it exists, so no queue can wait for a job that depends on the
/// queue's own later signal. A second queue and a sync object close the ring.
#[test]
fn hang_11_a_cycle_through_both_kinds_of_queue() {
    let mut log = on_hold();
    let signaller = KcpuHang::start();
    let program = Program::open();
    let (group, fence) = (program.client.group(1), &signaller.fence);
    let job = group.submit_after(0, Assembler::new().move32(0, 1), &[fence.as_fd()]);
    let waiter = signaller.context.queue().unwrap();
    waiter.fence_wait(job.unwrap()).unwrap();
    waiter.cqs_set(signaller.memory.object32(0)).unwrap();

    let context = signaller.files();
    let (k0, k1) = (signaller.queue.name(), waiter.name());
    let g0 = format!("{}-0", program.name(&group));
    wait_for_verdict(context, "verdict:cycle");
    println!("{}", explain(&["--dot"]).1);
    let why = diagnose(&mut log, context, "cycle", &k0);
    let ring = format!("chain: {k0} -> {k1} -> {g0} -> {k0}\n");
    assert_holds(&why, &[&ring, "it keeps a job off the ring"]);
}

#[test]
fn hang_12_fifty_contexts_time_out_again_and_again() {
    const CONTEXTS: usize = 50;
    const ROUNDS: usize = 4;

    let mut log = KernelLog::with_timeout(100);
    debugfs::write("fence_signal_timeout_enable", 0);
    let all: Vec<_> = (0..CONTEXTS).map(|_| KcpuHang::start()).collect();
    debugfs::write("fence_signal_timeout_enable", 1);
    all.iter().for_each(KcpuHang::expect_timeout);
    for _ in 1..ROUNDS {
        let fences: Vec<_> = all
            .iter()
            .map(|hang| hang.queue.fence_signal().unwrap())
            .collect();
        assert!(fences.iter().all(|fence| fence.wait(PATIENCE) == TIMED_OUT));
    }
    wait_until("every timeout to be logged or counted", || {
        log.text().matches(END).count() + log.left_out().iter().sum::<usize>() == CONTEXTS * ROUNDS
    });

    let left_out: usize = log.left_out().iter().sum();
    let log = log.text();
    let logged = log.matches(END).count();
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
