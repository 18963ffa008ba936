// SPDX-License-Identifier: GPL-2.0

//! Sync objects and the operations on them.

use crate::{Memory, Unmapped};

/// The size of a sync object's value. Its error word follows the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Width {
    /// An object of 8 bytes.
    Bits32,
    /// An object of 16 bytes.
    Bits64,
}

impl Width {
    /// The size of the value, which is also the offset of the error word.
    pub fn bytes(self) -> u64 {
        match self {
            Self::Bits32 => 4,
            Self::Bits64 => 8,
        }
    }

    pub(crate) fn read(self, memory: &impl Memory, address: u64) -> Result<u64, Unmapped> {
        match self {
            Self::Bits32 => memory.read32(address).map(u64::from),
            Self::Bits64 => memory.read64(address),
        }
    }
}

/// What a branch or a wait tests. The values are the encodings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Condition {
    /// `<=`
    LessOrEqual = 0,
    /// `>`
    Greater = 1,
    /// `==`, for branches only.
    Equal = 2,
    /// `!=`, for branches only.
    NotEqual = 3,
    /// `<`, for branches only.
    Less = 4,
    /// `>=`
    GreaterOrEqual = 5,
    /// For branches only.
    Always = 6,
}

impl Condition {
    /// Every condition, in the order of their encodings.
    pub const ALL: [Self; 7] = [
        Self::LessOrEqual,
        Self::Greater,
        Self::Equal,
        Self::NotEqual,
        Self::Less,
        Self::GreaterOrEqual,
        Self::Always,
    ];

    /// Whether `left` stands in this relation to `right`.
    pub fn holds<T: Ord>(self, left: T, right: T) -> bool {
        match self {
            Self::LessOrEqual => left <= right,
            Self::Greater => left > right,
            Self::Equal => left == right,
            Self::NotEqual => left != right,
            Self::Less => left < right,
            Self::GreaterOrEqual => left >= right,
            Self::Always => true,
        }
    }
}

/// What an operation does to its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Action {
    /// Blocks until `object <condition> value`.
    Wait(Condition),
    /// Stores the value.
    Set,
    /// Adds the value.
    Add,
}

/// A sync instruction, with the operands that it had when the stream reached it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Operation {
    /// How many sync operations the stream issued before this one. Deferred ones finish late, so
    /// sort by this for program order.
    pub serial: u64,
    /// The instruction's address.
    pub pc: u64,
    /// What it does.
    pub action: Action,
    /// The object's size.
    pub width: Width,
    /// The object's address.
    pub object: u64,
    /// The reference of a wait, or what is stored or added.
    pub value: u64,
    /// Whether the stream went on without waiting for it.
    pub deferred: bool,
    /// Whether the host is told when this set or add is done.
    pub system_scope: bool,
}

impl Operation {
    /// Whether the stream may go past it. Only a wait can say no.
    pub fn is_met(&self, memory: &impl Memory) -> Result<bool, Unmapped> {
        let Action::Wait(condition) = self.action else {
            return Ok(true);
        };
        Ok(condition.holds(self.width.read(memory, self.object)?, self.value))
    }

    pub(crate) fn error_word(&self) -> u64 {
        self.object + self.width.bytes()
    }

    /// Performs a set or an add. A non-zero `error` goes into the object first.
    pub(crate) fn apply(&self, memory: &mut impl Memory, error: u32) -> Result<(), Unmapped> {
        let base = match self.action {
            Action::Add => self.width.read(memory, self.object)?,
            _ => 0,
        };
        if error != 0 {
            memory.write32(self.error_word(), error)?;
        }
        let value = base.wrapping_add(self.value);
        match self.width {
            Width::Bits32 => memory.write32(self.object, value as u32),
            Width::Bits64 => memory.write64(self.object, value),
        }
    }
}
