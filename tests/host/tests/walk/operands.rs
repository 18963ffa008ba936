// SPDX-License-Identifier: GPL-2.0

//! Where addresses, arguments and live values come from.

use crate::control_flow::listed;
use crate::support::gpu::*;
use csf_core::capture::isa::{Architecture, UnknownArchitecture};
use csf_core::snapshot::LiveValue;
use gpu_stream::Assembler;
use gpu_stream::Condition::Equal;

fn set(code: &mut Assembler) -> &mut Assembler {
    code.sync_set(Bits64, 66, 68, Defer::No)
}

/// A queue with a table at `DATA`, and an instruction that loads both operands from it.
fn table() -> (Gpu, Assembler) {
    let mut gpu = Gpu::new(10, 2);
    gpu.space.memory.put(DATA, &[B, 5]);
    (gpu, code(|c| c.move64(2, DATA + 8).load(66, 0xf, 2, -8)))
}

#[test]
fn gpu_id_chooses_the_architecture_and_others_are_refused_by_name() {
    assert_eq!(
        Architecture::from_gpu_id(0xa867_0005),
        Ok(Architecture::V10)
    );
    assert_eq!(Architecture::from_gpu_id(0xe800_0000).unwrap().major(), 14);
    assert_eq!(
        Architecture::from_gpu_id(0x9091_0000),
        Err(UnknownArchitecture(9))
    );
    let refusal = Architecture::from_gpu_id(0xf000_0000).unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "architecture 15 is not supported, only 10 to 14"
    );
}

#[test]
fn the_same_word_adds_on_architecture_12_and_shifts_on_13() {
    let job = code(|c| set(c.operands(A, 3).with_immediate(Bits64, 1, 68, 68, 4)));
    assert_eq!(
        listed(Gpu::new(12, 1), |c| c.append(&job)),
        ["P set64 a000 7"]
    );
    assert_eq!(
        listed(Gpu::new(13, 1), |c| c.append(&job)),
        ["P set64 a000 30"]
    );
}

#[test]
fn an_unknown_opcode_makes_every_register_unknown() {
    for (architecture, opcode) in [(10, 0x7f), (10, 0x13), (12, 0x39), (12, 0x06), (14, 0x07)] {
        let lines = listed(Gpu::new(architecture, 1), |c| {
            set(set(c.operands(A, 1).word(opcode << 56)).move64(66, B))
        });
        assert_eq!(lines, ["P set64 ? ?", "P set64 b000 ?"], "{opcode:#x}");
    }
}

#[test]
fn arithmetic_whose_result_is_not_documented_gives_none() {
    for (operation, immediate) in [(1, 64), (4, 0), (6, 0x083c), (7, 1 << 31), (8, 0)] {
        let lines = listed(Gpu::new(13, 1), |c| {
            set(c
                .operands(A, 1)
                .with_immediate(Bits64, operation, 68, 68, immediate))
        });
        assert_eq!(lines, ["P set64 a000 ?"], "operation {operation}");
    }
}

#[test]
fn operands_loaded_from_memory_that_nothing_writes_are_inferred() {
    let (gpu, load) = table();
    assert_eq!(
        listed(gpu, |c| set(c.append(&load))),
        ["P set64 b000 5 inferred"]
    );
}

#[test]
fn a_word_that_any_queue_of_the_group_writes_is_not_loaded() {
    let (mut gpu, load) = table();
    gpu.submit(1, &code(|c| c.move64(2, DATA).store(0, 1, 2, 12)));
    assert_eq!(
        listed(gpu, |c| set(c.append(&load))),
        ["P set64 b000 ? inferred"]
    );
}

#[test]
fn a_store_to_an_unknown_address_may_hit_any_word() {
    let (gpu, load) = table();
    assert_eq!(
        listed(gpu, |c| set(c.append(&load)).store(2, 1, 0, 0)),
        ["P set64 ? ?"]
    );
}

#[test]
fn the_words_of_a_mask_with_a_hole_lie_side_by_side() {
    let (mut gpu, _) = table();
    gpu.space.memory.put(DATA, &[B, 5 | (9 << 32)]);
    let load = code(|c| c.move64(2, DATA).move64(64, 0).load(64, 0b11_1101, 2, -4));
    gpu.space.memory.map(DATA - 4, 4);
    assert_eq!(
        listed(gpu.clone(), |c| set(c.append(&load))),
        ["P set64 b000 900000005 inferred"]
    );
    // The register in the hole keeps its value, and the store ends before the operands' words.
    let store = code(|c| c.store(0, 0b1000_0001, 2, -8));
    let lines = listed(gpu, |c| {
        set(c.append(&load).append(&store)).sync_set(Bits32, 66, 65, Defer::No)
    });
    assert_eq!(lines[1], "P set32 b000 0 inferred");
}

#[test]
fn a_loaded_value_decides_no_branch() {
    let (gpu, load) = table();
    let lines = listed(gpu, |c| set(c.append(&load).branch(Equal, 68, 1)));
    assert_eq!(lines, ["P set64 b000 5 conditional inferred"]);
}

#[test]
fn a_buffer_is_called_through_a_loaded_pointer() {
    let (mut gpu, load) = table();
    let callee = gpu.buffer(&code(|c| set(c.operands(C, 1))));
    gpu.space.memory.put(DATA, &[callee, 24]);
    assert_eq!(
        listed(gpu, |c| c.append(&load).call(66, 68)),
        ["P set64 c000 1"]
    );
}

#[test]
fn the_blocked_wait_corrects_a_load_from_memory_that_has_changed_since() {
    let (mut gpu, load) = table();
    gpu.submit(
        0,
        &code(|c| set(c.append(&load).sync_wait(Bits64, 66, Greater, 68))),
    );
    gpu.run().store(DATA, C);
    gpu.assert_lists(&["S gt64 b000 5", "P set64 b000 5", JOB_END]);
}

#[test]
fn the_blocked_wait_reveals_registers_that_an_earlier_job_set() {
    let mut gpu = Gpu::running(|c| c.move64(0, A).move64(2, 7));
    let wait = code(|c| {
        c.add(Bits64, 66, 0, 16)
            .add(Bits64, 68, 2, 1)
            .sync_wait(Bits64, 66, Greater, 68)
    });
    gpu.submit(0, &wait)
        .submit(0, &code(|c| c.sync_add(Bits64, 0, 2, Defer::No)));
    (gpu.run()).assert_lists(&["S gt64 a010 8", JOB_END, "P add64 a000 7", JOB_END]);
}

#[test]
fn a_live_value_comes_apart_from_its_error_word_and_is_flagged_if_cached() {
    let mut gpu =
        Gpu::running(|c| (c.wait_for(Bits32, A, Greater, 9)).set_object(Bits64, A, 1, Defer::No));
    gpu.space.memory.put(A, &[0x1_0000_0005, 0xdead_0000_0002]);
    gpu.space.cached = true;
    for (seen, possibly_old) in [(Seen::Recorded, false), (Seen::PointerAtWait, true)] {
        let walked = gpu.walk(seen);
        for (operation, (value, error)) in
            walked.operations.iter().zip([(5, 1), (0x1_0000_0005, 2)])
        {
            let live = LiveValue {
                value,
                error,
                possibly_old,
            };
            assert_eq!(access(operation).live, Some(live));
        }
    }
}

#[test]
fn bit_0_makes_a_wait_reject_an_error_and_an_update_pass_one_on() {
    let mut gpu = Gpu::single();
    let words = [0x27 << 56, (0x27 << 56) | 1, 0x26 << 56, (0x26 << 56) | 1];
    gpu.write_ring(0, &code(|c| words.into_iter().fold(c, Assembler::word)));
    let walked = gpu.walk(Seen::Nothing);
    let flags: Vec<_> = walked
        .operations
        .iter()
        .map(|op| access(op).propagates_error)
        .collect();
    assert_eq!(flags, [true, false, false, true]);
}
