// SPDX-License-Identifier: GPL-2.0

//! Inputs on which the dump of Arm's kbase driver goes wrong. They are put straight on the ring.

use crate::support::gpu::*;
use csf_core::capture::input::Start;
use gpu_stream::{Assembler, Condition};

fn wait_on(object: u64) -> Assembler {
    code(|c| {
        c.move64(66, object)
            .move32(68, 0)
            .sync_wait(Bits32, 66, Greater, 68)
    })
}

fn ring_from(extract: u64, write: impl FnOnce(&mut Assembler) -> &mut Assembler) -> Gpu {
    let mut gpu = Gpu::starting_at(extract);
    // What an earlier lap left.
    let stale = code(|c| c.set_object(Bits32, C, 7, Defer::No))
        .words()
        .repeat(171);
    gpu.space.memory.put(RING, &stale);
    gpu.write_ring(0, &code(write)).run();
    gpu
}

const BLOCKED: &str = "S gt32 a000 0";

#[test]
fn a_group_on_no_slot_needs_only_the_drivers_record() {
    let gpu = Gpu::running(|c| c.append(&wait_on(A)));
    assert_eq!(lines(&gpu.walk(Seen::Recorded)), [BLOCKED, JOB_END]);
}

#[test]
fn a_finished_wait_is_left_out_and_the_blocked_one_is_started() {
    let mut gpu = ring_from(0, |c| c.append(&wait_on(B)).append(&wait_on(A)));
    gpu.release(0);
    gpu.run().assert_lists(&[BLOCKED]);
    let from_extract = gpu.walk_told(Seen::PointerAtWait, |q| q.start = Start::Extract(0x28));
    assert_eq!(lines(&from_extract), [BLOCKED]);
}

#[test]
fn words_beyond_insert_are_not_read_after_the_first_lap() {
    ring_from(0x1000, |c| c.append(&wait_on(A))).assert_lists(&[BLOCKED]);
}

#[test]
fn words_beyond_insert_are_not_read_near_the_end_of_the_ring() {
    ring_from(0xf80, |c| c.append(&wait_on(A))).assert_lists(&[BLOCKED]);
}

#[test]
fn an_operation_far_ahead_is_listed() {
    let gpu = ring_from(0, |c| {
        let waiting = c.append(&wait_on(A));
        (0..400)
            .fold(waiting, |c, _| c.move32(0, 1))
            .set_object(Bits32, B, 1, Defer::No)
    });
    gpu.assert_lists(&[BLOCKED, "P set32 b000 1"]);
}

#[test]
fn finished_calls_do_not_end_the_walk() {
    let gpu = ring_from(0, |c| {
        (0..20)
            .fold(c, |c, _| c.call_buffer(DATA, 8))
            .append(&wait_on(A))
    });
    gpu.assert_lists(&[BLOCKED]);
}

#[test]
fn a_wait_in_a_called_buffer_is_listed() {
    let mut gpu = Gpu::single();
    let buffer = gpu.buffer(&wait_on(A));
    gpu.write_ring(0, &code(|c| c.call_buffer(buffer, 24)))
        .run();
    gpu.assert_lists(&[BLOCKED]);
}

#[test]
fn operands_need_not_be_set_just_before() {
    let gpu = ring_from(0, |c| {
        (c.operands(A, 0).word(0).sync_wait(Bits32, 66, Greater, 68)).sync_set(
            Bits32,
            66,
            68,
            Defer::No,
        )
    });
    gpu.assert_lists(&[BLOCKED, "P set32 a000 0"]);
}

#[test]
fn a_64_bit_operand_may_come_from_one_move() {
    let gpu = ring_from(0, |c| c.wait_for(Bits64, A, Greater, 0x1234_5678_9abc));
    assert_eq!(
        lines(&gpu.walk(Seen::Nothing)),
        ["P gt64 a000 123456789abc"]
    );
}

#[test]
fn an_overwritten_address_is_not_reported_nor_a_value_made_up() {
    let gpu = ring_from(0, |c| {
        c.move64(66, A)
            .move64(66, B)
            .sync_wait(Bits32, 66, Greater, 68)
    });
    assert_eq!(lines(&gpu.walk(Seen::Nothing)), ["P gt32 b000 ?"]);
}

#[test]
fn operands_are_followed_across_the_wrap() {
    let gpu = ring_from(0xff0, |c| c.append(&wait_on(A)));
    assert_eq!(lines(&gpu.walk(Seen::Nothing)), ["P gt32 a000 0"]);
    ring_from(0xfe8, |c| c.append(&wait_on(A))).assert_lists(&[BLOCKED]);
}

#[test]
fn an_object_that_cannot_be_read_is_listed_without_a_live_value() {
    let mut gpu = ring_from(0, |c| c.append(&wait_on(A)));
    gpu.space.memory.unmap(A);
    gpu.assert_lists(&[BLOCKED]);
    assert_eq!(access(&gpu.walk(Seen::Recorded).operations[0]).live, None);
}

#[test]
fn every_condition_and_width_is_decoded_and_a_32_bit_move_has_32_bits() {
    let gpu = ring_from(0, |c| {
        (c.move64(66, A).word(0x0244_000f_0000_0002))
            .sync_wait(Bits32, 66, Condition::GreaterOrEqual, 68)
            .wait_for(Bits64, B, Condition::LessOrEqual, 3)
            .wait_for(Bits64, B, Condition::Equal, 4)
    });
    gpu.assert_lists(&["S ge32 a000 2", "P le64 b000 3", "P unknown64 b000 4"]);
}

#[test]
fn an_insert_that_is_not_a_multiple_of_8_ends_the_walk() {
    let gpu = ring_from(0, |c| c.append(&wait_on(A)));
    let walked = gpu.walk_told(Seen::PointerAtWait, |queue| queue.ring.insert = 0x1c);
    assert_eq!(lines(&walked), [BLOCKED, "malformed"]);
}
