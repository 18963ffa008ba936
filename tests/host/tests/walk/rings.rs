// SPDX-License-Identifier: GPL-2.0

//! Jobs: on the ring, finished, and held back.

use crate::support::gpu::*;
use csf_core::capture::input::{HeldJob, Start};
use gpu_stream::Assembler;

fn set(value: u64) -> Assembler {
    code(|c| c.set_object(Bits32, B, value, Defer::No))
}

const BLOCKED: [&str; 4] = ["S gt32 a000 0", JOB_END, "P set32 b000 ff", JOB_END];

/// Finishes `finished` jobs, and blocks in the first of two more.
fn after_jobs(finished: u64, submit: impl Fn(&mut Gpu, &Assembler)) -> Gpu {
    let mut gpu = Gpu::single();
    let last = [code(|c| c.wait_for(Bits32, A, Greater, 0)), set(0xff)];
    for job in (0..finished).map(set).chain(last) {
        submit(&mut gpu, &job);
        gpu.run();
    }
    gpu
}

fn plain(gpu: &mut Gpu, job: &Assembler) {
    gpu.submit(0, job);
}

/// Submits the 192 bytes that a job takes with both kinds of profiling on.
fn profiled(gpu: &mut Gpu, job: &Assembler) {
    let buffer = gpu.buffer(job);
    let wrapper = code(|c| c.panthor_job(10, buffer, job.size(), DONE));
    let samples = code(|c| c.move64(92, DATA).fields(0x28, 0, 92, 0, 0))
        .words()
        .repeat(2);
    let words = wrapper.words();
    let parts = [&words[..2], &samples, &words[2..6], &samples, &words[6..]];
    gpu.write_ring(
        0,
        &code(|c| parts.concat().into_iter().fold(c, Assembler::word)),
    );
}

fn from_extract(gpu: &Gpu, extract: u64) -> Vec<String> {
    lines(&gpu.walk_told(Seen::PointerAtWait, |queue| {
        (queue.start, queue.job_ends) = (Start::Extract(extract), &[]);
    }))
}

#[test]
fn extract_may_lie_anywhere_in_the_job_or_lag_by_laps() {
    let gpu = after_jobs(95, plain);
    let start = 95 * 128;
    for extract in [
        start,
        start + 0x28,
        start + 0x48,
        start - 8,
        start - 1000,
        0,
    ] {
        assert_eq!(from_extract(&gpu, extract), BLOCKED, "{extract:#x}");
    }
}

#[test]
fn a_lagging_extract_does_not_make_an_idle_queue_look_busy() {
    let mut gpu = after_jobs(3, plain);
    gpu.release(0);
    assert_eq!(from_extract(gpu.run(), 0x28), [""; 0]);
}

#[test]
fn profiled_jobs_are_found_too_even_across_the_wrap() {
    let gpu = after_jobs(21, profiled);
    let start = 21 * 192;
    for extract in [start, start + 0x48, start + 0x88, start - 400] {
        assert_eq!(from_extract(&gpu, extract), BLOCKED, "{extract:#x}");
    }
}

#[test]
fn the_jobs_of_an_ended_group_are_not_taken_for_finished() {
    let mut gpu = after_jobs(3, plain);
    gpu.space.memory.put(DONE, &[5, u32::MAX.into()]);
    assert_eq!(from_extract(&gpu, 3 * 128 + 0x28), BLOCKED);
}

#[test]
fn a_full_ring_is_walked_to_its_end() {
    let mut gpu = after_jobs(7, plain);
    (0..30).for_each(|value| plain(&mut gpu, &set(value)));
    let walked = gpu.walk(Seen::Recorded);
    assert_eq!((walked.operations.len(), walked.truncated), (64, None));
}

#[test]
fn held_jobs_follow_the_ring_and_each_job_knows_its_operations() {
    let mut gpu = after_jobs(1, plain);
    // It finds the registers as the last job on the ring leaves them.
    let address = gpu.buffer(&code(|c| c.sync_add(Bits32, 66, 68, Defer::No)));
    let held = [0, 8].map(|size| HeldJob { address, size });
    let walked = gpu.walk_told(Seen::Recorded, |queue| queue.held = &held);
    assert_eq!(
        lines(&walked),
        [&BLOCKED[..], &["P add32 b000 ff", JOB_END]].concat()
    );
    assert_eq!(*walked.operations_end, [2, 4, 4, 6]);
}

#[test]
fn a_queue_with_only_held_jobs_stands_before_them() {
    let mut gpu = Gpu::single();
    let address = gpu.buffer(&set(1));
    let held = [address, 0x1000, address].map(|address| HeldJob { address, size: 24 });
    let walked = gpu.walk_told(Seen::Nothing, |queue| queue.held = &held);
    assert_eq!(lines(&walked), ["P set32 b000 1", JOB_END, "unreadable"]);
    assert_eq!(*walked.operations_end, [2, 2, 2]);
    assert!(walked.position_known);
}
