// SPDX-License-Identifier: GPL-2.0

//! What is known of a stream's registers, on the current path and on those that were set aside.
//!
//! The arms of a branch write few registers, so a path that is set aside does not copy them all.
//! While any path is set aside, a journal lists each register that has been written, with its
//! earlier value. A [`Saved`] path holds its own values for the registers that the journal listed
//! when the path was saved. For a register listed later, the path's value is the journal's earlier
//! value. For any other register, it is the current path's value.

use super::term::{Base, Term, Value};
use crate::analysis::capture::isa::{
    Arithmetic, Instruction, Operand, Transfer, WorkInstruction, DEFERRED_SLOT, WAIT_MASK,
};
use crate::analysis::collections::list::{Boxed, OutOfMemory};
use crate::analysis::snapshot::Width;

const COUNT: u8 = WAIT_MASK + 1;

/// One 32-bit register: a half of a term. A number is always held as a low half.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Cell {
    offset: u64,
    /// The base's number, which is never 0, plus [`Self::HIGH`] for a high half. Whole words are
    /// the quickest to copy and compare.
    tag: u64,
}

impl Cell {
    const UNKNOWN: Self = Self { offset: 0, tag: 0 };
    const HIGH: u64 = 1 << u8::BITS;

    fn low(base: Base, offset: u64) -> Self {
        let tag = base.number().into();
        Self { offset, tag }
    }

    fn high(base: Base, offset: u64) -> Self {
        let tag = u64::from(base.number()) | Self::HIGH;
        Self { offset, tag }
    }

    fn as_low(self) -> Value {
        let (base, offset) = (Base::from_number(self.tag.try_into().ok()?)?, self.offset);
        Some(Term { base, offset })
    }
}

/// The registers of a path that was set aside.
pub(super) struct Saved {
    /// In the journal's order.
    cells: Boxed<[Cell; COUNT as usize]>,
    len: usize,
}

impl Saved {
    pub(super) fn new() -> Result<Self, OutOfMemory> {
        let cells = Boxed::from_fn(|_| Cell::UNKNOWN)?;
        Ok(Self { cells, len: 0 })
    }
}

/// A register file. It lives on the heap, being too large for the kernel's stack.
pub(super) struct RegisterFile {
    /// Any `u8` is a valid index, which saves a bounds check. The cells past [`COUNT`] stay
    /// unknown.
    cells: Boxed<[Cell; 1 << u8::BITS]>,
    journal: Boxed<[(u8, Cell); COUNT as usize]>,
    journal_length: usize,
    is_in_journal: [bool; COUNT as usize],
    keeps_journal: bool,
}

impl RegisterFile {
    /// Returns the registers as earlier jobs left them.
    pub(super) fn initial() -> Result<Self, OutOfMemory> {
        Ok(Self {
            cells: Boxed::from_fn(|register| Self::left_in(register as u8))?,
            journal: Boxed::from_fn(|_| (0, Cell::UNKNOWN))?,
            journal_length: 0,
            is_in_journal: [false; COUNT as usize],
            keeps_journal: false,
        })
    }

    fn left_in(register: u8) -> Cell {
        match register {
            DEFERRED_SLOT.. => Cell::UNKNOWN,
            _ if register % 2 == 0 => Cell::low(Base::initial(register), 0),
            _ => Cell::high(Base::initial(register), 0),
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

    /// Returns the value of a register or a pair, if the instructions alone give it.
    #[inline(always)]
    pub(super) fn certain(&self, register: u8, width: Width) -> Option<u64> {
        Some(self.get(register, width)?.certain()? & width.max_value())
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
            Instruction::Work(WorkInstruction::UseNextSlot(to)) => {
                self.set(to, Width::Bits32, None)
            }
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
    pub(super) fn save(&mut self, saved: &mut Saved) {
        self.keeps_journal = true;
        for (cell, &(register, _)) in saved.cells.iter_mut().zip(self.journal()) {
            *cell = self.cell(register);
        }
        saved.len = self.journal_length;
    }

    /// Keeps in `saved` only what the current path agrees with. Returns whether anything was lost.
    #[inline(always)]
    pub(super) fn merge_into(&self, saved: &mut Saved) -> bool {
        let mut changed = false;
        for (index, (other, entry)) in saved.cells.iter_mut().zip(self.journal()).enumerate() {
            if index >= saved.len {
                *other = entry.1;
            }
            if other.tag != Cell::UNKNOWN.tag && *other != self.cell(entry.0) {
                *other = Cell::UNKNOWN;
                changed = true;
            }
        }
        saved.len = self.journal_length;
        changed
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
        let journal = self.journal.get(..self.journal_length).unwrap_or_default();
        for (index, ((register, before), kept)) in journal.iter().zip(&*saved.cells).enumerate() {
            let own = &mut self.cells[usize::from(*register)];
            *own = function(*own, *if index < saved.len { kept } else { before });
        }
    }

    #[inline(always)]
    fn journal(&self) -> &[(u8, Cell)] {
        self.journal.get(..self.journal_length).unwrap_or_default()
    }

    /// Returns how many registers are copied to save, merge or restore a path.
    #[inline(always)]
    pub(super) fn journal_length(&self) -> u32 {
        self.journal_length as u32
    }

    /// Ends the journal, now that no path is set aside.
    #[inline(always)]
    pub(super) fn close_journal(&mut self) {
        self.keeps_journal = false;
        let length = core::mem::take(&mut self.journal_length);
        for (register, _) in self.journal.iter().take(length) {
            if let Some(is_in_journal) = self.is_in_journal.get_mut(usize::from(*register)) {
                *is_in_journal = false;
            }
        }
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
        self.cells[usize::from(register)]
    }

    #[inline(always)]
    fn put(&mut self, register: u8, cell: Cell) {
        let Some(is_in_journal) = self.is_in_journal.get_mut(usize::from(register)) else {
            return;
        };
        let target = &mut self.cells[usize::from(register)];
        if self.keeps_journal && !*is_in_journal {
            *is_in_journal = true;
            // No register is entered twice, so there is room.
            if let Some(entry) = self.journal.get_mut(self.journal_length) {
                *entry = (register, *target);
                self.journal_length += 1;
            }
        }
        *target = cell;
    }
}
