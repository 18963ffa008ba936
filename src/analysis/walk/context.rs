// SPDX-License-Identifier: GPL-2.0

//! Follows the pointers that PanVK keeps in a block of memory of its own, a stream's context.
//!
//! A job that finished long ago put the context's address into a register, so it is not known, and
//! nothing in the context can be read. A pointer that is loaded from there goes by its field.

use super::term::{Base, Term, Value};
use crate::analysis::capture::isa::Architecture;

const FIELD_SIZE: u64 = 8;

fn context(architecture: Architecture) -> Base {
    Base::initial(architecture.registers() - 6)
}

/// Returns the pairs that hold the progress counter of each of PanVK's three streams.
pub(super) fn counter_registers(architecture: Architecture) -> [u8; 3] {
    [12, 10, 8].map(|below| architecture.registers() - below)
}

/// Returns what a 64-bit load from `address` gives, if that is in the context or reached from it.
#[inline(always)]
pub(super) fn pointer_at(architecture: Architecture, address: Term) -> Value {
    let Term { base, offset } = address;
    let base = if base == context(architecture) {
        let is_field = offset % FIELD_SIZE == 0 && offset / FIELD_SIZE < Base::FIELDS;
        is_field.then_some(Base::field(offset / FIELD_SIZE))
    } else {
        (base == Base::LINKED || base.field_index().is_some()).then_some(Base::LINKED)
    };
    base.map(Term::start_of)
}

/// Returns a bit for each field that a store of `size` bytes to `address` changes.
pub(super) fn fields_at(architecture: Architecture, address: Term, size: u64) -> u64 {
    if address.base != context(architecture) {
        return 0;
    }
    let fields_before = |end: i64, round_up: u64| {
        let count = (end.max(0) as u64 + round_up) / FIELD_SIZE;
        1_u64
            .checked_shl(count.min(Base::FIELDS) as u32)
            .map_or(u64::MAX, |bit| bit - 1)
    };
    let start = address.offset as i64;
    fields_before(start.saturating_add_unsigned(size), FIELD_SIZE - 1) & !fields_before(start, 0)
}
