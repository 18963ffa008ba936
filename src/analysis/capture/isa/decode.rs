// SPDX-License-Identifier: GPL-2.0

//! From an instruction word to its meaning.

use super::architecture::Architecture;
use super::arithmetic::{Arithmetic, Operand};
use super::instruction::*;
use super::opcode::{self, *};
use super::word::{Word, INDIRECT, STATE_DEFERRED_SLOT, STATE_WAIT_MASK};
use crate::analysis::snapshot::work::WorkKind;
use crate::analysis::snapshot::{SyncOp, Width};

/// The first of the pairs that point to shader descriptors.
const PROGRAMS: u8 = 16;

impl Instruction {
    /// Decodes an instruction word.
    pub fn decode(word: u64, architecture: Architecture) -> Self {
        Self::decode_as(opcode::of(word), word, architecture)
    }

    /// Decodes a word that has this `opcode`. With a constant, all other cases are compiled away.
    #[inline(always)]
    pub fn decode_as(opcode: u8, word: u64, architecture: Architecture) -> Self {
        use Width::{Bits32, Bits64};

        let (word, version) = (Word(word), architecture.major());
        let (to, first, second) = (
            word.destination(),
            word.first_source(),
            word.second_source(),
        );
        let (mask, offset) = (word.mask(), word.offset());

        let set = |width, value| Self::Move { width, to, value };
        let calculate = |width, function: Option<(Arithmetic, Operand)>| match function {
            Some((arithmetic, right)) => Self::Calculate {
                width,
                arithmetic,
                to,
                left: first,
                right,
            },
            None => set(width, None),
        };
        let variant = |field: u8| if version >= 13 { field } else { 0 };
        let immediate = |width| {
            calculate(
                width,
                Arithmetic::with_immediate(variant(word.immediate_function()), word.immediate32()),
            )
        };
        let register = |width| {
            let function = Arithmetic::with_register(variant(word.register_function()));
            calculate(width, function.map(|f| (f, Operand::Register(second))))
        };
        let transfer = |mask| Transfer {
            first: to,
            mask,
            base: first,
            offset,
        };
        let buffer = Buffer {
            address: first,
            size: second,
        };
        let sync = |op, width, deferral, propagates_error| {
            Self::Sync(SyncInstruction {
                op,
                width,
                address: first,
                argument: second,
                deferral,
                propagates_error,
            })
        };
        let wait = |width| {
            sync(
                wait_condition(word.condition().into()),
                width,
                Deferral::None,
                word.error_flag() == 0,
            )
        };
        let update = |op, width| {
            let deferral = match (version >= 11 && word.defer_mode() == INDIRECT, mask) {
                (true, _) => Deferral::Indirect,
                (false, 0) => Deferral::None,
                (false, awaits) => Deferral::Direct {
                    awaits,
                    slot: word.signal_slot(),
                },
            };
            sync(op, width, deferral, word.error_flag() != 0)
        };
        let state = || match word.state() {
            STATE_DEFERRED_SLOT => Some(DEFERRED_SLOT),
            STATE_WAIT_MASK => Some(WAIT_MASK),
            _ => None,
        };

        let run = |kind, program| Self::Work(WorkInstruction::Run { kind, program });

        match (opcode, version) {
            (MOVE48, _) => set(Bits64, Some(word.immediate48())),
            (MOVE32, _) => set(Bits32, Some(word.immediate32().into())),
            (WAIT, 11..) if word.wait_mode() == INDIRECT => Self::DrainIndirect,
            (WAIT, _) => Self::Drain(mask),
            (ADD_IMM32, _) => immediate(Bits32),
            (ADD_IMM64, _) => immediate(Bits64),
            (ARITHMETIC32, _) => register(Bits32),
            (LOGIC_OP32, 11..) => calculate(
                Bits32,
                Some((
                    Arithmetic::Logic(word.truth_table()),
                    Operand::Register(second),
                )),
            ),
            (LOAD_MULTIPLE, _) => Self::Load(transfer(mask)),
            (STORE_MULTIPLE, _) => Self::Store(transfer(mask)),
            (BRANCH, _) => Self::Branch {
                condition: Condition(word.condition()),
                tested: first,
                skip: offset,
            },
            (NEXT_SB_ENTRY, 11..) => Self::Work(WorkInstruction::UseNextSlot(to)),
            (SET_SB_ENTRY, _) => Self::Work(WorkInstruction::UseSlot(word.work_slot())),
            (RUN_COMPUTE | RUN_COMPUTE_INDIRECT, _) => {
                run(WorkKind::Dispatch, Some(PROGRAMS + 2 * word.program()))
            }
            (RUN_IDVS, ..=11) | (RUN_IDVS2, 12..) => run(WorkKind::Draw, Some(PROGRAMS)),
            (RUN_FULLSCREEN, _) | (RUN_TILING, 10) => run(WorkKind::Draw, None),
            (RUN_FRAGMENT, ..=13) | (RUN_FRAGMENT2, 14..) => run(WorkKind::Fragment, None),
            (FINISH_TILING, _) => Self::Work(WorkInstruction::FinishTiling),
            (FINISH_FRAGMENT, _) => Self::Work(WorkInstruction::FinishFragment),
            (SET_STATE, 11..) => state().map_or(Self::Other, |to| Self::Calculate {
                width: Bits32,
                arithmetic: Arithmetic::Add,
                to,
                left: first,
                right: Operand::Immediate(0),
            }),
            (SET_STATE_IMM32, 11..) => state().map_or(Self::Other, |to| Self::Move {
                width: Bits32,
                to,
                value: Some(word.immediate32().into()),
            }),
            (CALL, _) => Self::Call(buffer),
            (JUMP, _) => Self::Jump(buffer),
            (SYNC_ADD32, _) => update(SyncOp::Add, Bits32),
            (SYNC_SET32, _) => update(SyncOp::Set, Bits32),
            (SYNC_WAIT32, _) => wait(Bits32),
            (STORE_STATE, _) => Self::Store(transfer(0b11)),
            (PROGRESS_LOAD, ..=13) => set(Bits64, None),
            (ERROR_BARRIER, _) => Self::ErrorBarrier,
            (SYNC_ADD64, _) => update(SyncOp::Add, Bits64),
            (SYNC_SET64, _) => update(SyncOp::Set, Bits64),
            (SYNC_WAIT64, _) => wait(Bits64),
            (ARITHMETIC64, 13..) => register(Bits64),
            _ if leaves_registers_alone(opcode, version) => Self::Other,
            _ => Self::Unknown,
        }
    }
}

#[inline(always)]
fn leaves_registers_alone(opcode: u8, version: u8) -> bool {
    match opcode {
        NOP | HEAP_SET | HEAP_OPERATION | TRACE_POINT => true,
        SET_EXCEPTION_HANDLER | REQ_RESOURCE | FLUSH_CACHE2 | PROT_REGION => true,
        PROGRESS_WAIT | PROGRESS_STORE => version <= 13,
        SHARED_SB_INC | SHARED_SB_DEC => version >= 11,
        _ => false,
    }
}
