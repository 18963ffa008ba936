// SPDX-License-Identifier: GPL-2.0

//! Branches, loops, calls and jumps. Register 0 comes from an earlier job, and so is unknown.

use crate::support::gpu::*;
use crate::support::random::length;
use gpu_stream::Assembler;
use gpu_stream::Condition::{Always, Equal, Less, NotEqual};

fn set(object: u64, value: u64) -> Assembler {
    code(|c| c.set_object(Bits32, object, value, Defer::No))
}

/// Lists a job that has not started, without the addition that ends it.
pub(crate) fn listed(
    mut gpu: Gpu,
    job: impl FnOnce(&mut Assembler) -> &mut Assembler,
) -> Vec<String> {
    let mut lines = lines(&gpu.submit(0, &code(job)).walk(Seen::Nothing));
    assert_eq!(lines.pop().as_deref(), Some(JOB_END));
    lines
}

#[test]
fn a_branch_on_a_known_register_is_decided_as_a_signed_number() {
    let lines = listed(Gpu::single(), |c| {
        (c.move32(2, u32::MAX).branch(Less, 2, 3).append(&set(A, 1)))
            .branch(Equal, 2, 3)
            .append(&set(B, 1))
    });
    assert_eq!(lines, ["P set32 b000 1"]);
}

#[test]
fn both_sides_of_another_are_conditional_and_only_what_they_agree_on_survives() {
    let lines = listed(Gpu::single(), |c| {
        (c.branch(Equal, 0, 4)
            .append(&set(A, 1))
            .branch(Always, 0, 3))
        .append(&set(A, 2))
        .sync_add(Bits32, 66, 68, Defer::No)
    });
    let expected = [
        "P set32 a000 1 conditional",
        "P set32 a000 2 conditional",
        "P add32 a000 ?",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn a_counted_loop_is_listed_round_by_round() {
    let lines = listed(Gpu::single(), |c| {
        (c.operands(A, 2).sync_set(Bits32, 66, 68, Defer::No))
            .add(Bits32, 68, 68, -1)
            .branch(Greater, 68, -3)
    });
    assert_eq!(lines, ["P set32 a000 2", "P set32 a000 1"]);
}

#[test]
fn the_later_rounds_of_another_loop_are_one_conditional_line() {
    let lines = listed(Gpu::single(), |c| {
        (c.operands(A, 1).sync_set(Bits32, 66, 68, Defer::No))
            .add(Bits64, 66, 66, 8)
            .branch(NotEqual, 0, -3)
            .append(&set(B, 1))
    });
    assert_eq!(
        lines,
        [
            "P set32 a000 1",
            "P set32 ? 1 conditional",
            "P set32 b000 1"
        ]
    );
}

#[test]
fn what_such_a_loop_adds_is_unknown() {
    let lines = listed(Gpu::single(), |c| {
        c.add_to_object(Bits32, A, 1, Defer::No)
            .branch(NotEqual, 0, -4)
    });
    assert_eq!(lines, ["P add32 a000 1", "P add32 a000 ? conditional"]);
}

#[test]
fn a_jump_replaces_the_rest_of_its_buffer_on_the_paths_that_take_it() {
    let mut gpu = Gpu::single();
    let other = gpu.buffer(&set(A, 1));
    let jump = code(|c| c.jump_to_buffer(other, 24).append(&set(B, 1)));
    assert_eq!(listed(gpu.clone(), |c| c.append(&jump)), ["P set32 a000 1"]);
    assert_eq!(
        listed(gpu, |c| c.branch(Equal, 0, 3).append(&jump)),
        ["P set32 a000 1 conditional", "P set32 b000 1 conditional"]
    );
}

#[test]
fn a_long_chain_of_jumps_is_not_a_deep_call() {
    let mut gpu = Gpu::single();
    let first = (0..100).fold(gpu.buffer(&set(A, 1)), |next, _| {
        gpu.buffer(&code(|c| c.jump_to_buffer(next, 24)))
    });
    assert_eq!(
        listed(gpu, |c| c.jump_to_buffer(first, 24)),
        ["P set32 a000 1"]
    );
}

#[test]
fn an_empty_buffer_needs_no_address() {
    let lines = listed(Gpu::single(), |c| {
        c.move32(2, 0).call(0, 2).append(&set(A, 1))
    });
    assert_eq!(lines, ["P set32 a000 1"]);
}

/// A switch on register 0 with these arms, as Mesa builds it.
fn switch(arms: &[Assembler]) -> Assembler {
    arms.iter().rfold(Assembler::new(), |rest, arm| {
        code(|c| {
            (c.add(Bits32, 1, 0, -i32::from(length(&rest))))
                .branch(NotEqual, 1, length(arm) + 1)
                .append(arm)
                .branch(Always, 0, length(&rest))
                .append(&rest)
        })
    })
}

#[test]
fn what_the_arms_of_a_switch_have_in_common_is_listed_once() {
    let both = code(|c| c.append(&set(A, 1)).append(&set(B, 1)));
    let twice = code(|c| c.append(&set(B, 1)).append(&set(B, 1)));
    let arms = [both.clone(), both, set(A, 2), twice];
    let expected = ["a000 1", "b000 1", "a000 2", "b000 1"];
    assert_eq!(
        listed(Gpu::single(), |c| c.append(&switch(&arms))),
        expected.map(|operands| format!("P set32 {operands} conditional"))
    );
}

#[test]
fn branches_that_can_both_be_taken_are_not_taken_for_arms() {
    let maybe = code(|c| c.branch(Equal, 0, 3).append(&set(A, 1)));
    let lines = listed(Gpu::single(), |c| {
        (c.branch(Equal, 2, 8).append(&maybe)).append(&maybe)
    });
    assert_eq!(lines, ["P set32 a000 1 conditional"; 2]);
}

#[test]
fn a_loop_with_no_operation_costs_the_same_for_any_count() {
    let counting = |count| {
        let mut gpu = Gpu::single();
        let job = code(|c| {
            (c.operands(A, 0).move32(2, count).add(Bits32, 68, 68, 1))
                .add(Bits32, 2, 2, -1)
                .branch(Greater, 2, -3)
                .sync_set(Bits32, 66, 68, Defer::No)
        });
        let (walked, steps) = gpu.submit(0, &job).walk_counting(Seen::Nothing);
        (lines(&walked[0]).remove(0), steps)
    };
    assert_eq!(counting(1000).0, "P set32 a000 3e8");
    assert_eq!(counting(100_000).0, "P set32 a000 ?");
    assert_eq!(counting(100_000), counting(2_000_000_000));
}

#[test]
fn such_a_loop_may_be_left_from_its_middle() {
    let lines = listed(Gpu::single(), |c| {
        (c.move32(2, 1).branch(Equal, 2, 3).load(2, 1, 0, 0))
            .branch(NotEqual, 4, -3)
            .branch(Always, 0, 3)
            .append(&set(A, 1))
    });
    assert_eq!(lines, ["P set32 a000 1 conditional"]);
}

#[test]
fn a_loop_that_tests_both_halves_of_a_pointer_is_one_loop() {
    let body = code(|c| c.sync_set(Bits32, 0, 2, Defer::No).load(0, 3, 0, 0));
    let tails = [
        code(|c| c.branch(NotEqual, 0, -3).branch(NotEqual, 1, -4)),
        // As Mesa 25.0 has it.
        code(|c| {
            (c.branch(Equal, 0, 1).branch(Always, 0, -4))
                .branch(Equal, 1, 1)
                .branch(Always, 0, -6)
                .branch(Always, 0, 1)
                .branch(Always, 0, -8)
        }),
    ];
    for tail in tails {
        let lines = listed(Gpu::single(), |c| {
            c.move32(2, 1).append(&body).append(&tail)
        });
        assert_eq!(lines, ["P set32 ? 1", "P set32 ? 1 conditional"]);
    }
}
