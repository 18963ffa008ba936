// SPDX-License-Identifier: GPL-2.0

//! Branches, loops, calls and jumps. Register 0 comes from an earlier job, and so is unknown.

use crate::support::gpu::*;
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
