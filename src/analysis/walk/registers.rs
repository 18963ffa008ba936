// SPDX-License-Identifier: GPL-2.0

//! What is known of a stream's registers.

use super::super::isa::{Arithmetic, Instruction, Operand, Transfer};
use super::super::list::{List, OutOfMemory};
use super::super::snapshot::Width;
use super::term::{Base, Term, Value};

const COUNT: u8 = 128;

/// One 32-bit register: a half of a term. A number is always held as a low half.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cell {
    Unknown,
    Low(Base, u64),
    High(Base, u64),
}

/// A register file. It lives on the heap, being too large for the kernel's stack.
pub(super) struct Registers(List<Cell>);

impl Registers {
    /// Returns the registers as earlier jobs left them.
    pub(super) fn initial() -> Result<Self, OutOfMemory> {
        let pairs = (0..COUNT).step_by(2).map(Base::Initial);
        List::collect(pairs.flat_map(|base| [Cell::Low(base, 0), Cell::High(base, 0)])).map(Self)
    }

    pub(super) fn get(&self, register: u8, width: Width) -> Value {
        let Cell::Low(base, offset) = self.cell(register) else {
            return None;
        };
        let low = Term { base, offset };
        if width == Width::Bits32 {
            return Some(low);
        }
        match self.cell(register | 1) {
            _ if register % 2 != 0 => None,
            Cell::Low(base, offset) => {
                low.combine(Term { base, offset }, |l, h| Some((h << 32) | l))
            }
            high => (high == Cell::High(base, offset)).then_some(low),
        }
    }

    pub(super) fn set(&mut self, register: u8, width: Width, value: Value) {
        let (low, high) = match value {
            None => (Cell::Unknown, Cell::Unknown),
            Some(term @ Term { base, offset }) => match term.number() {
                Some(_) => (
                    Cell::Low(base, offset & Width::Bits32.max_value()),
                    Cell::Low(base, offset >> 32),
                ),
                None => (Cell::Low(base, offset), Cell::High(base, offset)),
            },
        };
        match width {
            Width::Bits32 => self.put(register, low),
            Width::Bits64 if register % 2 == 0 => {
                self.put(register, low);
                self.put(register + 1, high);
            }
            // Which registers the GPU takes for an odd pair is not known.
            Width::Bits64 => {
                for near in [register - 1, register, register.saturating_add(1)] {
                    self.put(near, Cell::Unknown);
                }
            }
        }
    }

    /// Returns the address that a load or a store starts at.
    pub(super) fn address_of(&self, transfer: Transfer) -> Value {
        let base = self.get(transfer.base, Width::Bits64)?;
        Some(base.plus(i64::from(transfer.offset) as u64))
    }

    /// Does to the registers what `instruction` does, knowing nothing of memory.
    pub(super) fn apply(&mut self, instruction: Instruction) {
        match instruction {
            Instruction::Move { width, to, value } => {
                self.set(to, width, value.map(Term::constant))
            }
            Instruction::Calculate {
                width,
                arithmetic,
                to,
                left,
                right,
            } => self.set(to, width, self.calculate(width, arithmetic, left, right)),
            Instruction::Load(load) => {
                for word in 0..load.words() {
                    self.put(load.first.saturating_add(word), Cell::Unknown);
                }
            }
            Instruction::Unknown => self.forget_all(),
            _ => {}
        }
    }

    pub(super) fn forget_all(&mut self) {
        self.0.fill(Cell::Unknown);
    }

    pub(super) fn copy_from(&mut self, other: &Self) {
        for (cell, other) in self.0.iter_mut().zip(other.0.iter()) {
            *cell = *other;
        }
    }

    /// Keeps only what `other` agrees with. Returns whether anything was lost.
    pub(super) fn merge(&mut self, other: &Self) -> bool {
        let mut changed = false;
        for (cell, other) in self.0.iter_mut().zip(other.0.iter()) {
            if cell != other && *cell != Cell::Unknown {
                *cell = Cell::Unknown;
                changed = true;
            }
        }
        changed
    }

    fn calculate(&self, width: Width, arithmetic: Arithmetic, left: u8, right: Operand) -> Value {
        /// The truth table that copies the left operand, whatever the right one is.
        const COPY: Arithmetic = Arithmetic::Logic(0b0011);

        let left = self.get(left, width)?;
        if arithmetic == COPY {
            return Some(left);
        }
        let right = match right {
            Operand::Register(register) => self.get(register, width)?,
            Operand::Immediate(value) => Term::constant(value),
        };
        match (arithmetic, left.certain(), right.certain()) {
            (Arithmetic::Add, _, Some(addend)) => Some(left.plus(addend)),
            (Arithmetic::Add, Some(addend), _) => Some(right.plus(addend)),
            (Arithmetic::Subtract, _, Some(value)) => Some(left.plus(value.wrapping_neg())),
            _ => left.combine(right, |left, right| arithmetic.apply(width, left, right)),
        }
    }

    fn cell(&self, register: u8) -> Cell {
        *self.0.get(usize::from(register)).unwrap_or(&Cell::Unknown)
    }

    fn put(&mut self, register: u8, value: Cell) {
        if let Some(cell) = self.0.get_mut(usize::from(register)) {
            *cell = value;
        }
    }
}
