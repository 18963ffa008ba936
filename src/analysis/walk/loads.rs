// SPDX-License-Identifier: GPL-2.0

//! Decides which loads can be answered from memory as it is now.
//!
//! If the group's unfinished work stores to a word, or uses it as a sync object, a load may see
//! another value than the word holds now. Which words those are is known only once every queue has
//! been traced. So a pass trusts its loads, and is repeated without those that prove to change.

use super::budget::{Budget, Meter};
use super::term::{Base, Term, Value};
use crate::analysis::capture::page_table::GpuMemory;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::Truncation;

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

/// What one queue's trace may write, and whether the trace depends on any load.
#[derive(Default)]
pub(super) struct Footprint {
    writes: List<Write>,
    /// Any word may change.
    pub(super) writes_anywhere: bool,
    /// An operand or a call's target has come from a load.
    pub(super) relies_on_loads: bool,
}

impl Footprint {
    /// Notes that `size` bytes at `address` may change.
    #[inline(always)]
    pub(super) fn note_write(&mut self, address: Value, size: u64) {
        match self.note_use(address).and_then(Term::number) {
            Some(address) if !self.writes_anywhere => self.add(Write { address, size }),
            _ => self.writes_anywhere = true,
        }
    }

    /// Notes that the result of the walk depends on `value`, and returns it.
    #[inline(always)]
    pub(super) fn note_use(&mut self, value: Value) -> Value {
        self.relies_on_loads |= value.is_some_and(|term| term.base == Base::LOADED);
        value
    }

    fn add(&mut self, write: Write) {
        if self.writes.last() != Some(&write) {
            self.writes_anywhere |=
                self.writes.len() == MAX_WRITES || self.writes.push(write).is_err();
        }
    }
}

/// The words that the traces of one group have loaded.
#[derive(Default)]
pub(super) struct Loads {
    words: List<Word>,
    /// No load is answered.
    pub(super) distrusted: bool,
}

impl Loads {
    /// Returns what a load from `address` gives.
    pub(super) fn load(
        &mut self,
        address: u64,
        memory: &mut dyn GpuMemory,
        meter: &mut Meter<'_>,
    ) -> Result<Value, Truncation> {
        // A stream that loads this many words is working through data, such as indirect draws.
        if self.distrusted || self.words.len() == MAX_WORDS || address % 4 != 0 {
            return Ok(None);
        }
        meter.spend(Budget::READ)?;
        let value = match self.words.iter().find(|word| word.address == address) {
            Some(word) => word.value,
            None => {
                let value = memory.read_u32(address).ok();
                self.words.push(Word { address, value })?;
                value
            }
        };
        Ok(value.map(|value| Term {
            base: Base::LOADED,
            offset: value.into(),
        }))
    }

    /// Returns whether the traces with these `footprints` are sound: none writes a word that was
    /// loaded. Otherwise marks such words, so that the next pass treats them as unknown.
    pub(super) fn check<'f>(
        &mut self,
        footprints: impl Iterator<Item = &'f Footprint> + Clone,
    ) -> bool {
        if !footprints
            .clone()
            .any(|footprint| footprint.relies_on_loads)
        {
            return true;
        }
        self.distrusted |= footprints
            .clone()
            .any(|footprint| footprint.writes_anywhere);
        let mut sound = !self.distrusted;
        let writes = footprints.flat_map(|footprint| footprint.writes.iter());
        for word in self.words.iter_mut().filter(|word| word.value.is_some()) {
            if writes.clone().any(|write| write.touches(word)) {
                word.value = None;
                sound = false;
            }
        }
        sound
    }
}
