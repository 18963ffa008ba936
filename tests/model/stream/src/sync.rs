// SPDX-License-Identifier: GPL-2.0

//! Sync objects and the operations on them.

use crate::{Condition, Memory, Unmapped, Width};

/// What an operation does to its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Action {
    /// Blocks until `object <condition> value`.
    Wait(Condition),
    /// Stores the value.
    Set,
    /// Adds the value.
    Add,
}

/// A sync instruction, with the operands that it had when the stream reached it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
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
        Ok(condition.holds(self.read_object(memory)?, self.value))
    }

    fn read_object(&self, memory: &impl Memory) -> Result<u64, Unmapped> {
        match self.width {
            Width::Bits32 => memory.read32(self.object).map(u64::from),
            Width::Bits64 => memory.read64(self.object),
        }
    }

    pub(crate) fn error_word(&self) -> u64 {
        self.object + self.width.bytes()
    }

    /// Performs a set or an add. A non-zero `error` goes into the object first.
    pub(crate) fn apply(&self, memory: &mut impl Memory, error: u32) -> Result<(), Unmapped> {
        let base = match self.action {
            Action::Add => self.read_object(memory)?,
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
