// SPDX-License-Identifier: GPL-2.0

//! A stream's fault, as the firmware reports it.

/// The words of CS_FAULT or CS_FATAL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Exception {
    /// The exception type.
    pub kind: u8,
    /// The 24 bits beside it.
    pub data: u32,
    /// The info word.
    pub info: u64,
}

impl Exception {
    /// CS_RESOURCE_TERMINATED.
    pub const RESOURCE_TERMINATED: u8 = 0x0f;
    /// CS_UNRECOVERABLE, at which Panthor resets the GPU.
    pub const UNRECOVERABLE: u8 = 0x41;
    /// CS_ENDPOINT_FAULT.
    pub const ENDPOINT: u8 = 0x44;
    /// CS_BUS_FAULT.
    pub const BUS: u8 = 0x48;
    /// CS_INSTR_INVALID.
    pub const INVALID_INSTRUCTION: u8 = 0x49;
    /// CS_CALL_STACK_OVERFLOW.
    pub const CALL_STACK_OVERFLOW: u8 = 0x4a;
    /// CS_INHERIT_FAULT.
    pub const INHERITED: u8 = 0x4b;

    /// One with no data.
    pub fn new(kind: u8, info: u64) -> Self {
        Self::from_words(kind.into(), info)
    }

    /// Reads the two words.
    pub fn from_words(word: u32, info: u64) -> Self {
        Self {
            kind: word as u8,
            data: word >> 8,
            info,
        }
    }

    /// The word that holds the type and the data.
    pub fn word(self) -> u32 {
        (self.data << 8) | u32::from(self.kind)
    }
}
