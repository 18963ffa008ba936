// SPDX-License-Identifier: GPL-2.0

//! One instruction of a command stream, as text. Opcodes' names follow Mesa's.

use csf_core::capture::isa::{
    opcode, Architecture, Arithmetic, Deferral, Instruction, Operand, Transfer, WorkInstruction,
    DEFERRED_SLOT, INSTRUCTION_SIZE, WAIT_MASK,
};
use csf_core::snapshot::Width;
use std::fmt::{self, Display, Formatter};

/// The bits of a word below its opcode.
const OPERANDS: u64 = u64::MAX >> u8::BITS;

pub(crate) struct Disassembly {
    pub(crate) word: u64,
    pub(crate) address: u64,
    pub(crate) architecture: Architecture,
}

/// A register, or a pair.
struct Register(u8, Width);

impl Display for Register {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self(DEFERRED_SLOT, _) => f.write_str("deferred_slot"),
            Self(WAIT_MASK, _) => f.write_str("wait_mask"),
            Self(number, Width::Bits32) => write!(f, "r{number}"),
            Self(number, Width::Bits64) => write!(f, "d{number}"),
        }
    }
}

/// The numbers of the bits that are set in a mask of scoreboard slots.
fn slots(mask: u16) -> String {
    let set = (0..u16::BITS).filter(|slot| mask & (1 << slot) != 0);
    let numbers: Vec<_> = set.map(|slot| slot.to_string()).collect();
    format!("slots {{{}}}", numbers.join(","))
}

fn transfer(transfer: Transfer) -> String {
    let registers: Vec<_> = transfer
        .registers()
        .map(|number| format!("r{number}"))
        .collect();
    format!(
        "{{{}}}, [d{}{:+}]",
        registers.join(","),
        transfer.base,
        transfer.offset
    )
}

impl Disassembly {
    fn operands(&self, instruction: Instruction) -> Option<String> {
        Some(match instruction {
            Instruction::Move {
                width,
                to,
                value: Some(value),
            } => format!("{}, {value:#x}", Register(to, width)),
            Instruction::Calculate {
                width, to, left, ..
            } if opcode::of(self.word) == opcode::SET_STATE => {
                format!("{}, {}", Register(to, width), Register(left, width))
            }
            Instruction::Calculate {
                width,
                arithmetic,
                to,
                left,
                right,
            } => {
                let right = match right {
                    Operand::Register(number) => Register(number, width).to_string(),
                    Operand::Immediate(value) => (value as i64).to_string(),
                };
                let function = match arithmetic {
                    Arithmetic::Add => String::new(),
                    other => format!(" ({other:?})"),
                };
                format!(
                    "{}, {}, {right}{function}",
                    Register(to, width),
                    Register(left, width)
                )
            }
            Instruction::Store(_) if opcode::of(self.word) == opcode::STORE_STATE => return None,
            Instruction::Load(it) | Instruction::Store(it) => transfer(it),
            Instruction::Branch {
                condition,
                tested,
                skip,
            } => {
                let distance = (i64::from(skip) + 1) * INSTRUCTION_SIZE as i64;
                let target = self.address.wrapping_add_signed(distance);
                let relation = match [-1, 0, 1].map(|value| condition.holds(Some(value))) {
                    [Some(true), Some(true), Some(true)] => return Some(format!("{target:#x}")),
                    [Some(true), Some(true), _] => "<=",
                    [Some(true), _, Some(true)] => "!=",
                    [_, Some(true), Some(true)] => ">=",
                    [Some(true), ..] => "<",
                    [_, Some(true), _] => "==",
                    [.., Some(true)] => ">",
                    _ => return None,
                };
                format!("{target:#x} if r{tested} {relation} 0")
            }
            Instruction::Call(it) | Instruction::Jump(it) => {
                format!("d{}, r{}", it.address, it.size)
            }
            Instruction::Drain(mask) => slots(mask),
            Instruction::DrainIndirect => "wait_mask".into(),
            Instruction::Sync(sync) => {
                let argument = Register(sync.argument, sync.width);
                let (object, op) = (sync.address, sync.op.token());
                let deferral = match sync.deferral {
                    Deferral::None => String::new(),
                    Deferral::Direct { awaits, slot } => {
                        format!(", after {}, on slot {slot}", slots(awaits))
                    }
                    Deferral::Indirect => ", after wait_mask, on deferred_slot".into(),
                };
                format!("[d{object}] {op} {argument}{deferral}")
            }
            Instruction::Work(WorkInstruction::UseSlot(slot)) => format!("slot {slot}"),
            Instruction::Work(WorkInstruction::UseNextSlot(to)) => format!("r{to}"),
            Instruction::Work(WorkInstruction::Run {
                program: Some(pair),
                ..
            }) => format!("shader d{pair}, fields {:#x}", self.word & OPERANDS),
            _ => return None,
        })
    }
}

impl Display for Disassembly {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let instruction = Instruction::decode(self.word, self.architecture);
        let name = opcode::name(opcode::of(self.word));
        let (Some(name), false) = (name, instruction == Instruction::Unknown) else {
            return f.write_str("(not an instruction)");
        };
        match (self.operands(instruction), self.word & OPERANDS) {
            (Some(operands), _) => write!(f, "{name} {operands}"),
            (None, 0) => f.write_str(name),
            (None, fields) => write!(f, "{name} fields {fields:#x}"),
        }
    }
}
