// SPDX-License-Identifier: GPL-2.0

//! Streams made to keep the walk busy, or to lead it astray.

use crate::support::gpu::*;
use csf_core::capture::input::Start;
use csf_core::snapshot::Truncation::{self, *};
use csf_core::walk::{Budget, MAX_CALL_DEPTH, MAX_OPEN_BRANCHES, MAX_OPERATIONS};
use gpu_stream::Assembler;
use gpu_stream::Condition::{Always, Equal};

/// Blocks a queue ahead of `hostile`, which is told its own address.
fn behind_a_wait(hostile: impl FnOnce(&mut Assembler, u64) -> &mut Assembler) -> Gpu {
    let mut gpu = Gpu::single();
    let own_address = gpu.next_buffer();
    let buffer = code(|c| hostile(c, own_address));
    gpu.buffer(&buffer);
    let job = code(|c| {
        c.wait_for(Bits32, A, Greater, 0)
            .call_buffer(own_address, buffer.size())
    });
    gpu.submit(0, &job).run();
    gpu
}

/// Checks that the walk is cut for `reason` within its bounds, and returns how much it listed.
#[track_caller]
fn assert_cut(gpu: &Gpu, reason: Truncation) -> usize {
    let mut budget = plenty();
    let (walked, reads) = gpu.walk_with(Seen::Recorded, &mut budget, |_| {});
    let steps = u32::MAX - budget.remaining();
    assert_eq!(walked[0].truncated, Some(reason));
    assert_eq!(lines(&walked[0])[0], "S gt32 a000 0");
    let listed = walked[0].operations.len();
    assert!(steps <= Budget::PER_QUEUE && reads <= steps / Budget::READ + listed as u32);
    listed
}

/// Checks that the walk of an endless stream gives up long before that of a merely long one would.
#[track_caller]
fn assert_cut_soon(gpu: &Gpu) {
    assert_cut(gpu, StepLimit);
    let (_, steps) = gpu.walk_counting(Seen::Recorded);
    assert!(steps < Budget::PER_QUEUE / 16, "{steps}");
}

#[test]
fn endless_loops() {
    assert_cut_soon(&behind_a_wait(|c, _| c.branch(Always, 0, -1)));
    assert_cut_soon(&behind_a_wait(|c, own| c.jump_to_buffer(own, 24)));
    // Two long halves, each of which jumps to the other.
    assert_cut_soon(&behind_a_wait(|c, own| {
        [own + 8 * 1003, own].into_iter().fold(c, |c, other| {
            (0..1000)
                .fold(c, |c, _| c.word(0))
                .jump_to_buffer(other, 8 * 1003)
        })
    }));
    assert_cut_soon(&behind_a_wait(|c, _| {
        c.branch(Equal, 0, 1).word(0).branch(Always, 0, -3)
    }));
}

#[test]
fn an_endless_loop_of_operations() {
    assert_cut_soon(&behind_a_wait(|c, _| {
        c.set_object(Bits32, B, 1, Defer::No).branch(Always, 0, -4)
    }));
}

#[test]
fn an_endless_loop_of_calls() {
    assert_cut_soon(&behind_a_wait(|c, _| {
        c.call_buffer(DATA, 4096).branch(Always, 0, -4)
    }));
}

#[test]
fn calls_that_multiply() {
    let mut gpu = Gpu::single();
    let tree = (0..6).fold(code(|c| c.word(0)), |callee, _| {
        let address = gpu.buffer(&callee);
        code(|c| (0..32).fold(c, |c, _| c.call_buffer(address, callee.size())))
    });
    let job = code(|c| c.wait_for(Bits32, A, Greater, 0).append(&tree));
    assert_cut_soon(gpu.submit(0, &job).run());
}

#[test]
fn more_operations_than_a_queue_may_list() {
    let sets = |count| {
        behind_a_wait(|c, _| {
            (0..count).fold(c.operands(B, 1), |c, _| {
                c.sync_set(Bits32, 66, 68, Defer::No)
            })
        })
    };
    // Beside the wait, and the addition that ends the job.
    assert_eq!(
        sets(MAX_OPERATIONS - 2).walk(Seen::Recorded).truncated,
        None
    );
    let listed = assert_cut(&sets(MAX_OPERATIONS - 1), OperationLimit);
    assert_eq!(listed, MAX_OPERATIONS as usize);
}

#[test]
fn a_walk_ends_when_its_time_is_up() {
    let gpu = behind_a_wait(|c, _| (0..100_000).fold(c, |c, _| c.word(0)));
    let mut budget = plenty().until(&|| false);
    let (walked, _) = gpu.walk_with(Seen::Recorded, &mut budget, |_| {});
    assert_eq!(lines(&walked[0]), ["S gt32 a000 0", "step-limit"]);
    assert!(u32::MAX - budget.remaining() < 20_000);
}

#[test]
fn a_buffer_that_calls_itself() {
    let gpu = behind_a_wait(|c, own| c.set_object(Bits32, B, 1, Defer::No).call_buffer(own, 48));
    // The wait, in the job's own buffer, and one set for each further call.
    assert_eq!(assert_cut(&gpu, CallDepth), MAX_CALL_DEPTH);
}

#[test]
fn a_buffer_that_may_jump_to_itself() {
    let gpu = behind_a_wait(|c, own| c.branch(Equal, 0, 3).jump_to_buffer(own, 32));
    assert_cut(&gpu, BranchLimit);
}

#[test]
fn branches_that_double_the_paths_cost_no_more_than_their_number() {
    let doubling = |count| {
        behind_a_wait(|c, _| (0..count).fold(c, |c, _| c.branch(Equal, 0, 1).add(Bits32, 2, 2, 1)))
    };
    let gpu = doubling(20_000);
    gpu.assert_lists(&["S gt32 a000 0", JOB_END]);
    assert!(gpu.walk_counting(Seen::Recorded).1 < 4 * 20_000);
}

#[test]
fn too_many_branches_that_are_open_at_once() {
    let open = |count| {
        behind_a_wait(|c, _| {
            let branches = (0..count).fold(c, |c, _| c.branch(Equal, 0, 100));
            (0..100).fold(branches, |c, _| c.word(0))
        })
    };
    assert_eq!(open(MAX_OPEN_BRANCHES).walk(Seen::Recorded).truncated, None);
    assert_cut(&open(MAX_OPEN_BRANCHES + 1), BranchLimit);
}

#[test]
fn huge_lengths() {
    const ZEROES: u64 = 0x1_0000_0000;
    let mut gpu = behind_a_wait(|c, _| c.call_buffer(ZEROES, 0xffff_fff8));
    gpu.space.memory.map(ZEROES, 4096);
    assert_cut(&gpu, Unreadable);
    gpu.space
        .memory
        .map(ZEROES, 8 * u64::from(Budget::PER_QUEUE));
    assert_cut(&gpu, StepLimit);
}

#[test]
fn bad_targets() {
    let calling = |address, size| behind_a_wait(|c, _| c.call_buffer(address, size));
    assert_cut(&calling(0x1000, 8), Unreadable);
    assert_cut(&calling(DATA + 4, 8), Malformed);
    assert_cut(&calling(DATA, 12), Malformed);
    assert_cut(&calling(u64::MAX - 7, 16), Malformed);
    assert_cut(
        &behind_a_wait(|c, _| c.move32(2, 8).call(0, 2)),
        UnknownTarget,
    );
    assert_cut(
        &behind_a_wait(|c, _| c.move64(0, DATA).call(0, 2)),
        UnknownTarget,
    );
    assert_cut(&behind_a_wait(|c, _| c.branch(Equal, 0, 1)), Malformed);
    assert_cut(&behind_a_wait(|c, _| c.branch(Always, 0, -2)), Malformed);
}

#[test]
fn bad_rings() {
    let gpu = Gpu::running(|c| c.wait_for(Bits32, A, Greater, 0));
    let cases = [
        (RING, 0, 0, 128),
        (RING, 3000, 0, 128),
        (RING + 4, 4096, 0, 128),
        (RING, 4096, 4, 128),
        (RING, 4096, 256, 128),
        (RING, 4096, 0, 4104),
        (RING, 4096, 0, u64::MAX),
    ];
    for case @ (address, size, start, insert) in cases {
        let walked = gpu.walk_told(Seen::Nothing, |queue| {
            (queue.ring.address, queue.ring.size) = (address, size);
            (queue.start, queue.ring.insert) = (Start::Job(start), insert);
        });
        assert_eq!(lines(&walked), ["malformed"], "{case:x?}");
    }
}

#[test]
fn an_endless_queue_leaves_its_siblings_their_share() {
    let mut gpu = Gpu::new(10, 2);
    gpu.submit(0, &code(|c| c.branch(Always, 0, -1)));
    gpu.submit(1, &code(|c| c.set_object(Bits32, B, 1, Defer::No)));
    let mut budget = Budget::new(1000, u32::MAX);
    let (walked, _) = gpu.walk_with(Seen::Nothing, &mut budget, |_| {});
    assert_eq!(lines(&walked[0]), ["step-limit"]);
    assert_eq!(lines(&walked[1]), ["P set32 b000 1", "P add64 f010 1"]);
    assert!((1..500).contains(&budget.remaining()));
}

#[test]
fn idle_queues_take_no_share() {
    let mut gpu = Gpu::new(10, 8);
    gpu.submit(0, &code(|c| c.branch(Always, 0, -1)));
    let mut budget = Budget::new(1000, u32::MAX);
    gpu.walk_with(Seen::Nothing, &mut budget, |_| {});
    assert_eq!(budget.remaining(), 0);
}

#[test]
fn with_no_budget_the_recorded_wait_is_still_shown() {
    let gpu = Gpu::running(|c| c.wait_for(Bits32, A, Greater, 0));
    let (walked, _) = gpu.walk_with(Seen::Recorded, &mut Budget::new(0, u32::MAX), |_| {});
    assert_eq!(lines(&walked[0]), ["S gt32 a000 0", "step-limit"]);
}
