// SPDX-License-Identifier: GPL-2.0

//! Bare instruction words.

use crate::support::gpu::*;
use csf_core::capture::isa::Architecture;
use csf_core::walk::{Decoded, Decoder};
use gpu_stream::Assembler;
use gpu_stream::Condition::Equal;

fn decode_with(decoder: &mut Decoder, code: &Assembler) -> Vec<String> {
    let decoded = code.words().iter().filter_map(|&word| decoder.step(word));
    let describe = |decoded| match decoded {
        Decoded::Call => "call".into(),
        Decoded::Sync {
            operation,
            deferred,
        } => line(&operation) + if deferred { " deferred" } else { "" },
    };
    decoded.map(describe).collect()
}

fn decode(write: impl FnOnce(&mut Assembler) -> &mut Assembler) -> Vec<String> {
    decode_with(&mut Decoder::new(Architecture::V10).unwrap(), &code(write))
}

fn set(code: &mut Assembler) -> &mut Assembler {
    code.sync_set(Bits32, 66, 68, Defer::No)
}

#[test]
fn a_deferred_set_as_arms_driver_emits_it() {
    let lines = decode(|c| {
        c.move64(72, 0x5f_fff0_1230)
            .move32(74, 1)
            .word(0x2601_484a_00fd_0001)
    });
    assert_eq!(lines, ["P set32 5ffff01230 1 deferred"]);
}

#[test]
fn a_call_or_a_gap_may_change_any_register() {
    assert_eq!(
        decode(|c| set(c.operands(A, 1).call(0, 2))),
        ["call", "P set32 ? ?"]
    );

    let decoder = &mut Decoder::new(Architecture::V10).unwrap();
    assert_eq!(
        decode_with(decoder, &code(|c| set(c.operands(A, 1)))),
        ["P set32 a000 1"]
    );
    decoder.forget();
    assert_eq!(decode_with(decoder, &code(set)), ["P set32 ? ?"]);
}

#[test]
fn what_a_branch_may_skip_is_conditional_and_leaves_no_value_behind() {
    let lines = decode(|c| set(set(set(c.branch(Equal, 0, 3).operands(A, 1))).operands(B, 2)));
    assert_eq!(
        lines,
        [
            "P set32 a000 1 conditional",
            "P set32 ? ?",
            "P set32 b000 2"
        ]
    );
}
