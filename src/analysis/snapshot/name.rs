// SPDX-License-Identifier: GPL-2.0

//! Names that others choose: those of processes, drivers and timelines.

use core::fmt::{self, Write};

/// Arbitrary bytes, which print as one word that cannot be taken for a field or a line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Name {
    bytes: [u8; Self::CAPACITY],
    len: u8,
}

impl Name {
    /// The most bytes that a name keeps.
    pub const CAPACITY: usize = 63;

    const CUT_MARK: &[u8] = b"...";

    /// Copies `name`. One that is too long is cut, and ends in `...`.
    pub fn new(name: &[u8]) -> Self {
        let len = name.len().min(Self::CAPACITY);
        let mut bytes = [0; Self::CAPACITY];
        bytes[..len].copy_from_slice(&name[..len]);
        if len < name.len() {
            bytes[len - Self::CUT_MARK.len()..].copy_from_slice(Self::CUT_MARK);
        }
        Self {
            bytes,
            len: len as u8,
        }
    }

    /// Returns the bytes, unescaped.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl Default for Name {
    fn default() -> Self {
        Self::new(b"")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes().iter().try_for_each(|&byte| {
            if byte.is_ascii_alphanumeric() || b"-_.+/#".contains(&byte) {
                f.write_char(char::from(byte))
            } else {
                write!(f, "\\x{byte:02x}")
            }
        })
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
