// SPDX-License-Identifier: GPL-2.0

//! Decides which loads can be answered from memory as it is now.
//!
//! A word that the group's unfinished work stores to, or uses as a sync object, had or will have
//! another value when it is loaded. That shows only once every queue has been traced, so a pass
//! trusts its loads, and is repeated without those that prove to be changing.

use super::super::list::List;
use super::super::snapshot::Truncation;
use super::reader::Reader;
use super::term::{Base, Term, Value};
use super::Budget;

const MAX_WORDS: usize = 128;
const MAX_WRITES: usize = 1024;

struct Word {
    address: u64,
    /// `None` once it is known to change.
    value: Option<u32>,
}

#[derive(PartialEq, Eq)]
struct Write {
    address: u64,
    size: u64,
}

impl Write {
    fn touches(&self, word: &Word) -> bool {
        word.address.wrapping_sub(self.address) < self.size
            || self.address.wrapping_sub(word.address) < 4
    }
}

#[derive(Default)]
pub(super) struct Loads {
    words: List<Word>,
    writes: List<Write>,
    /// Any word may change.
    distrusted: bool,
    /// An operand or a call's target has come from a load since the last check.
    relied_on: bool,
    /// A word has been taken from memory since the last check.
    answered: bool,
}

impl Loads {
    /// Returns what a load from `address` gives.
    pub(super) fn load(
        &mut self,
        address: u64,
        reader: &mut Reader<'_>,
        budget: &mut Budget,
    ) -> Result<Value, Truncation> {
        if self.distrusted {
            return Ok(None);
        }
        budget.spend(Budget::READ)?;
        let value = match self.words.iter().find(|word| word.address == address) {
            Some(word) => word.value,
            None if self.words.len() == MAX_WORDS || address % 4 != 0 => None,
            None => {
                let value = reader.memory.read_u32(address).ok();
                self.words.push(Word { address, value })?;
                value
            }
        };
        self.answered |= value.is_some();
        Ok(value.map(|value| Term {
            base: Base::Loaded,
            offset: value.into(),
        }))
    }

    /// Notes that `size` bytes at `address` may change.
    pub(super) fn note_write(&mut self, address: Value, size: u64) {
        let Some(address) = self.note_use(address).and_then(Term::number) else {
            self.distrusted = true;
            return;
        };
        let write = Write { address, size };
        if self.writes.last() != Some(&write) {
            self.distrusted |= self.writes.len() == MAX_WRITES || self.writes.push(write).is_err();
        }
    }

    /// Notes that the result of the walk depends on `value`, and returns it.
    pub(super) fn note_use(&mut self, value: Value) -> Value {
        self.relied_on |= value.is_some_and(|term| term.base == Base::Loaded);
        value
    }

    /// Returns whether the passes since the last check stand. If not, the next will trust less.
    pub(super) fn check(&mut self) -> bool {
        if !(self.relied_on && self.answered) {
            return true;
        }
        let mut sound = !self.distrusted;
        for word in self.words.iter_mut().filter(|word| word.value.is_some()) {
            if self.writes.iter().any(|write| write.touches(word)) {
                word.value = None;
                sound = false;
            }
        }
        (self.relied_on, self.answered) = (false, false);
        sound
    }

    /// Answers no more loads.
    pub(super) fn distrust(&mut self) {
        self.distrusted = true;
    }
}
