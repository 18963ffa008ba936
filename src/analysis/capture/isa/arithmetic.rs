// SPDX-License-Identifier: GPL-2.0

//! Arithmetic and logic. A result that public sources do not define is `None`.

use crate::analysis::snapshot::Width;

/// The second operand of an [`Arithmetic`] function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// A register or a pair.
    Register(u8),
    /// A constant.
    Immediate(u64),
}

/// A function of two operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    /// The wrapping sum.
    Add,
    /// The wrapping difference.
    Subtract,
    /// The unsigned minimum.
    Minimum,
    /// The left operand, shifted left.
    ShiftLeft,
    /// The left operand, shifted right.
    ShiftRight,
    /// The left operand, shifted right with its sign.
    ShiftRightSigned,
    /// The bit field of the left operand that the right one describes.
    Extract,
    /// Like [`Self::Extract`], with the field's sign extended.
    ExtractSigned,
    /// The left operand, with the bit field that the right one describes and holds.
    Insert,
    /// A truth table in bits 3:0. With bit 4, the right operand is a bit number.
    Logic(u8),
}

const BY_BIT_NUMBER: u8 = 1 << 4;

impl Arithmetic {
    #[inline(always)]
    pub(super) fn with_immediate(variant: u8, immediate: u32) -> Option<(Self, Operand)> {
        let function = match variant {
            0 => return Some((Self::Add, Operand::Immediate(immediate as i32 as u64))),
            1 => Self::ShiftLeft,
            2 => Self::ShiftRight,
            3 => Self::ShiftRightSigned,
            4 => Self::Extract,
            5 => Self::ExtractSigned,
            6 => Self::Insert,
            // Whether the operand's sign is extended is not known.
            7 if immediate >> 31 == 0 => Self::Minimum,
            _ => return None,
        };
        Some((function, Operand::Immediate(immediate.into())))
    }

    pub(super) fn with_register(variant: u8) -> Option<Self> {
        Some(match variant {
            0 => Self::Minimum,
            1 => Self::Add,
            2 => Self::Subtract,
            3 => Self::ShiftLeft,
            4 => Self::ShiftRight,
            5 => Self::ShiftRightSigned,
            _ => return None,
        })
    }

    /// Applies the function to operands of `width`.
    pub fn apply(self, width: Width, left: u64, right: u64) -> Option<u64> {
        let bits = u64::from(width.bits());
        let count = (right < bits).then_some(right);
        let (position, size) = (right & 0xff, (right >> 8) & 0xff);
        let field = (size != 0 && position + size <= bits).then(|| u64::MAX >> (64 - size));
        let result = match self {
            Self::Add => left.wrapping_add(right),
            Self::Subtract => left.wrapping_sub(right),
            Self::Minimum => left.min(right),
            Self::ShiftLeft => left << count?,
            Self::ShiftRight => left >> count?,
            Self::ShiftRightSigned => (signed(left, bits) >> count?) as u64,
            Self::Extract => field? & (left >> position),
            Self::ExtractSigned => signed(field? & (left >> position), size) as u64,
            Self::Insert => {
                let place = field? << position;
                (left & !place) | (((right >> 16) << position) & place)
            }
            Self::Logic(table) => {
                let right = if table & BY_BIT_NUMBER == 0 {
                    right
                } else {
                    1 << count?
                };
                let row = |bit: u8, value| if table & bit == 0 { 0 } else { value };
                row(1, left & right)
                    | row(2, left & !right)
                    | row(4, !left & right)
                    | row(8, !left & !right)
            }
        };
        Some(result & width.max_value())
    }
}

/// Extends the sign of the low 1 to 64 `bits`.
fn signed(value: u64, bits: u64) -> i64 {
    ((value << (64 - bits)) as i64) >> (64 - bits)
}
