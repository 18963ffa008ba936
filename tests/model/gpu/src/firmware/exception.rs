// SPDX-License-Identifier: GPL-2.0

//! A stream's two fault events. Nothing clears their words, so the slot's next group finds them.

use super::interface::{Blocks, Handshake};
use gpu_stream::{Exception, Fault, Unmapped};

/// An event, and where its words go in the stream's output block.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Severity {
    event: u32,
    word: u64,
    info: u64,
}

pub(super) const FATAL: Severity = Severity {
    event: 1 << 30,
    word: 0x84,
    info: 0x90,
};
pub(super) const RECOVERABLE: Severity = Severity {
    event: 1 << 31,
    word: 0x80,
    info: 0x88,
};

impl Severity {
    pub(super) fn raise(self, stream: Blocks<'_>, exception: Exception) -> Result<(), Unmapped> {
        stream.put(self.word, exception.word())?;
        stream.put(self.info, exception.info)?;
        stream.signal(Handshake::Request, self.event)
    }

    pub(super) fn is_outstanding(self, stream: Blocks<'_>) -> Result<bool, Unmapped> {
        Ok(stream.outstanding(Handshake::Request)? & self.event != 0)
    }

    pub(super) fn shown(self, stream: Blocks<'_>) -> Result<Exception, Unmapped> {
        let (word, info) = (stream.shown(self.word)?, stream.shown(self.info)?);
        Ok(Exception::from_words(word, info))
    }
}

/// The words for a fatal fault of the instruction at `pc`.
pub(super) fn of(fault: Fault, pc: u64) -> Exception {
    match fault {
        Fault::Raised(exception) => exception,
        Fault::Directed => Exception::new(Exception::ENDPOINT, 0),
        Fault::Unmapped(at) | Fault::Unaligned(at) => Exception::new(Exception::BUS, at),
        Fault::InvalidInstruction(_) => Exception::new(Exception::INVALID_INSTRUCTION, pc),
        Fault::CallStackOverflow => Exception::new(Exception::CALL_STACK_OVERFLOW, pc),
    }
}
