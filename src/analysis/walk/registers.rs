// SPDX-License-Identifier: GPL-2.0

//! What is known of a stream's registers, on the current path and on those that were set aside.
//!
//! The arms of a branch write few registers, so a path that is set aside does not copy them all.
//! While any is, a journal lists each register that has been written, with the value that it had
//! before. A [`Saved`] path holds its own values for the registers that the journal listed at the
//! time. For those listed later it has the journal's, and for the rest the current path's.

use super::super::isa::{Arithmetic, Instruction, Operand, Transfer, DEFERRED_SLOT, WAIT_MASK};
use super::super::list::{List, OutOfMemory};
use super::super::snapshot::Width;
use super::term::{Base, Term, Value};

const COUNT: u8 = WAIT_MASK + 1;

/// One 32-bit register: a half of a term. A number is always held as a low half.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Cell {
    offset: u64,
    base: Option<Base>,
    is_high: bool,
}

impl Cell {
    const UNKNOWN: Self = Self {
        offset: 0,
        base: None,
        is_high: false,
    };

    fn low(base: Base, offset: u64) -> Self {
        Self {
            offset,
            base: Some(base),
            is_high: false,
        }
    }

    fn high(base: Base, offset: u64) -> Self {
        Self {
            is_high: true,
            ..Self::low(base, offset)
        }
    }

    fn as_low(self) -> Value {
        let (base, offset) = (self.base.filter(|_| !self.is_high)?, self.offset);
        Some(Term { base, offset })
    }
}

#[derive(Clone, Copy)]
struct Register {
    cell: Cell,
    is_in_journal: bool,
}

/// The registers of a path that was set aside.
#[derive(Default)]
pub(super) struct Saved(List<Cell>);

/// A register file. It lives on the heap, being too large for the kernel's stack.
pub(super) struct Registers {
    registers: List<Register>,
    /// It has room for every register.
    journal: List<(u8, Cell)>,
    keeps_journal: bool,
}

impl Registers {
    /// Returns the registers as earlier jobs left them.
    pub(super) fn initial() -> Result<Self, OutOfMemory> {
        let mut journal = List::new();
        journal.reserve(COUNT.into())?;
        Ok(Self {
            registers: List::collect((0..COUNT).map(Self::left_in))?,
            journal,
            keeps_journal: false,
        })
    }

    fn left_in(register: u8) -> Register {
        let cell = match register {
            DEFERRED_SLOT.. => Cell::UNKNOWN,
            _ if register % 2 == 0 => Cell::low(Base::initial(register), 0),
            _ => Cell::high(Base::initial(register), 0),
        };
        Register {
            cell,
            is_in_journal: false,
        }
    }

    #[inline(always)]
    pub(super) fn get(&self, register: u8, width: Width) -> Value {
        let low = self.cell(register).as_low()?;
        if width == Width::Bits32 {
            return Some(low);
        }
        let high = self.cell(register | 1);
        match high.as_low() {
            _ if register % 2 != 0 => None,
            Some(high) => low.combine(high, |low, high| Some((high << 32) | low)),
            None => (high == Cell::high(low.base, low.offset)).then_some(low),
        }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, register: u8, width: Width, value: Value) {
        let (low, high) = match value {
            None => (Cell::UNKNOWN, Cell::UNKNOWN),
            Some(term @ Term { base, offset }) => match term.number() {
                Some(_) => (
                    Cell::low(base, offset & Width::Bits32.max_value()),
                    Cell::low(base, offset >> 32),
                ),
                None => (Cell::low(base, offset), Cell::high(base, offset)),
            },
        };
        match width {
            Width::Bits32 => self.put(register, low),
            Width::Bits64 if register % 2 == 0 => {
                self.put(register, low);
                self.put(register | 1, high);
            }
            // Which registers the GPU takes for an odd pair is not known.
            Width::Bits64 => self.forget(register - 1..=register.saturating_add(1)),
        }
    }

    /// Returns the address that a load or a store starts at.
    #[inline(always)]
    pub(super) fn address_of(&self, transfer: Transfer) -> Value {
        let base = self.get(transfer.base, Width::Bits64)?;
        Some(base.plus(i64::from(transfer.offset) as u64))
    }

    /// Does to the registers what `instruction` does, knowing nothing of memory.
    #[inline(always)]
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
            Instruction::Load(load) => self.forget(load.registers()),
            Instruction::Unknown => self.forget_all(),
            _ => {}
        }
    }

    /// Makes unknown whatever `instruction` writes.
    pub(super) fn spoil(&mut self, instruction: Instruction) {
        match instruction {
            Instruction::Move { width, to, .. } | Instruction::Calculate { width, to, .. } => {
                self.set(to, width, None)
            }
            other => self.apply(other),
        }
    }

    pub(super) fn forget_all(&mut self) {
        self.forget(0..COUNT);
    }

    #[inline(never)]
    fn forget(&mut self, registers: impl Iterator<Item = u8>) {
        registers.for_each(|register| self.put(register, Cell::UNKNOWN));
    }

    /// Copies the current path's values into `saved`, which is valid until [`Self::close_journal`].
    #[inline(always)]
    pub(super) fn save(&mut self, saved: &mut Saved) -> Result<(), OutOfMemory> {
        self.keeps_journal = true;
        saved.0.truncate(0);
        for &(register, _) in self.journal.iter() {
            saved.0.push(self.cell(register))?;
        }
        Ok(())
    }

    /// Keeps in `saved` only what the current path agrees with. Returns whether anything was lost.
    #[inline(always)]
    pub(super) fn merge_into(&self, saved: &mut Saved) -> Result<bool, OutOfMemory> {
        for &(_, before) in self.journal.iter().skip(saved.0.len()) {
            saved.0.push(before)?;
        }
        let mut changed = false;
        for (other, &(register, _)) in saved.0.iter_mut().zip(self.journal.iter()) {
            if other.base.is_some() && *other != self.cell(register) {
                *other = Cell::UNKNOWN;
                changed = true;
            }
        }
        Ok(changed)
    }

    /// Keeps on the current path only what `saved` agrees with.
    #[inline(always)]
    pub(super) fn merge(&mut self, saved: &Saved) {
        self.combine(saved, |own, other| match own == other {
            true => own,
            false => Cell::UNKNOWN,
        });
    }

    /// Makes `saved` the current path.
    #[inline(always)]
    pub(super) fn restore(&mut self, saved: &Saved) {
        self.combine(saved, |_, other| other);
    }

    #[inline(always)]
    fn combine(&mut self, saved: &Saved, function: impl Fn(Cell, Cell) -> Cell) {
        for (index, (register, before)) in self.journal.iter().enumerate() {
            if let Some(own) = self.registers.get_mut(usize::from(*register)) {
                own.cell = function(own.cell, *saved.0.get(index).unwrap_or(before));
            }
        }
    }

    /// Returns how many registers it takes to save, merge or restore a path.
    pub(super) fn journal_length(&self) -> u32 {
        self.journal.len() as u32
    }

    /// Ends the journal, now that no path is set aside.
    #[inline(always)]
    pub(super) fn close_journal(&mut self) {
        self.keeps_journal = false;
        for &(register, _) in self.journal.iter() {
            if let Some(register) = self.registers.get_mut(usize::from(register)) {
                register.is_in_journal = false;
            }
        }
        self.journal.truncate(0);
    }

    #[inline(always)]
    fn calculate(&self, width: Width, arithmetic: Arithmetic, left: u8, right: Operand) -> Value {
        let left = self.get(left, width)?;
        match (arithmetic, right) {
            (Arithmetic::Add, Operand::Immediate(addend)) => Some(left.plus(addend)),
            _ => self.calculate_slowly(width, arithmetic, left, right),
        }
    }

    #[inline(never)]
    fn calculate_slowly(&self, width: Width, how: Arithmetic, left: Term, right: Operand) -> Value {
        /// The truth table that copies the left operand, whatever the right one is.
        const COPY: Arithmetic = Arithmetic::Logic(0b0011);

        if how == COPY {
            return Some(left);
        }
        let right = match right {
            Operand::Register(register) => self.get(register, width)?,
            Operand::Immediate(value) => Term::constant(value),
        };
        match (how, left.certain(), right.certain()) {
            (Arithmetic::Add, _, Some(addend)) => Some(left.plus(addend)),
            (Arithmetic::Add, Some(addend), _) => Some(right.plus(addend)),
            (Arithmetic::Subtract, _, Some(value)) => Some(left.plus(value.wrapping_neg())),
            _ => left.combine(right, |left, right| how.apply(width, left, right)),
        }
    }

    #[inline(always)]
    fn cell(&self, register: u8) -> Cell {
        (self.registers.get(usize::from(register))).map_or(Cell::UNKNOWN, |known| known.cell)
    }

    #[inline(always)]
    fn put(&mut self, register: u8, cell: Cell) {
        let Some(target) = self.registers.get_mut(usize::from(register)) else {
            return;
        };
        if self.keeps_journal && !target.is_in_journal {
            target.is_in_journal = self.journal.push((register, target.cell)).is_ok();
        }
        target.cell = cell;
    }
}
