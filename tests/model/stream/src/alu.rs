// SPDX-License-Identifier: GPL-2.0

//! Arithmetic and logic. Results may have bits set above `bits`, which the caller drops.

use crate::word::Word;

fn ones(count: u32) -> u64 {
    u64::MAX.checked_shr(64 - count.min(64)).unwrap_or(0)
}

fn sign_extend(value: u64, bits: u32) -> i64 {
    match bits.min(64) {
        0 => 0,
        bits => ((value << (64 - bits)) as i64) >> (64 - bits),
    }
}

fn shift_left(value: u64, count: u64) -> u64 {
    value.checked_shl(count.min(64) as u32).unwrap_or(0)
}

fn shift_right(value: u64, count: u64) -> u64 {
    value.checked_shr(count.min(64) as u32).unwrap_or(0)
}

fn shift_right_signed(value: u64, count: u64, bits: u32) -> u64 {
    (sign_extend(value, bits) >> count.min(63)) as u64
}

/// The position and width of the bit field that `word` names.
fn field(word: Word) -> (u64, u32) {
    (word.bits(7, 0), word.bits(15, 8) as u32)
}

fn insert(base: u64, value: u64, word: Word) -> u64 {
    let (position, width) = field(word);
    let mask = shift_left(ones(width), position);
    (base & !mask) | (shift_left(value, position) & mask)
}

/// ADD_IMM32 and ADD_IMM64, which have other operations from architecture 13 on.
pub(crate) fn with_immediate(operation: u8, a: u64, word: Word, bits: u32) -> Option<u64> {
    let immediate = word.bits(31, 0);
    let (position, width) = field(word);
    Some(match operation {
        0 => a.wrapping_add_signed(sign_extend(immediate, 32)),
        1 => shift_left(a, immediate),
        2 => shift_right(a, immediate),
        3 => shift_right_signed(a, immediate, bits),
        4 => shift_right(a, position) & ones(width),
        5 => sign_extend(shift_right(a, position), width) as u64,
        6 => insert(a, word.mask().into(), word),
        7 => a.min(immediate),
        _ => return None,
    })
}

/// UMIN32, which has other operations and a 64-bit form from architecture 13 on.
pub(crate) fn with_register(operation: u8, a: u64, b: u64, word: Word, bits: u32) -> Option<u64> {
    Some(match operation {
        0 => a.min(b),
        1 => a.wrapping_add(b),
        2 => a.wrapping_sub(b),
        3 => shift_left(a, b),
        4 => shift_right(a, b),
        5 => shift_right_signed(a, b, bits),
        6 => insert(a, b, word),
        _ => return None,
    })
}

/// LOGIC_OP32, whose low four bits are a truth table.
pub(crate) fn logic(a: u64, b: u64, word: Word) -> u64 {
    let b = if word.flag(4) { shift_left(1, b) } else { b };
    (0..)
        .zip([a & b, a & !b, !a & b, !a & !b])
        .filter(|&(row, _)| word.flag(row))
        .fold(0, |result, (_, term)| result | term)
}
