// SPDX-License-Identifier: GPL-2.0

//! Why a line of a report cannot be used.

use crate::limits::LINE_BYTES;
use csf_core::collections::list::OutOfMemory;
use csf_core::text::report::VERSION;
use std::fmt;

/// How much of an unexpected word a message quotes.
const QUOTED_BYTES: usize = 48;

/// A value, or why a line does not give one.
pub(crate) type Parsed<T> = Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// `found` is empty at the end of the line.
    Unexpected {
        expected: Box<str>,
        found: Box<str>,
    },
    LineTooLong,
    /// The report is beyond one of the limits.
    TooMany {
        limit: usize,
        things: &'static str,
    },
    OutOfMemory,
    OtherVersion(u32),
    /// Only the end of an operation's line is there.
    NoOperationStart,
    NoVerdict,
    NoMember,
    NoQueueRecord,
    NoField(&'static str),
    // The rest are of kbase's tables.
    NoColumn(&'static str),
    NoGroupRow,
    /// The status word of this name stands below no queue's row.
    NoQueueRow(Box<str>),
    /// The input ends in the status word of this name.
    MayBeCut(Box<str>),
    ImpossibleRing,
}

/// Says that `text` is not the `expected` thing.
#[cold]
pub(crate) fn not<T>(text: &str, expected: &str) -> Parsed<T> {
    Err(Error::Unexpected {
        expected: expected.into(),
        found: text.into(),
    })
}

/// Says that a report has more `things` than `limit`.
pub(crate) fn too_many<T>(limit: usize, things: &'static str) -> Parsed<T> {
    Err(Error::TooMany { limit, things })
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unexpected { expected, found } => match found.get(..QUOTED_BYTES) {
                _ if found.is_empty() => {
                    write!(f, "the line ends before {expected}; is it cut or wrapped?")
                }
                Some(start) => write!(f, "expected {expected}, found \"{start}...\""),
                None => write!(f, "expected {expected}, found \"{found}\""),
            },
            Self::LineTooLong => write!(f, "the line is longer than {LINE_BYTES} bytes"),
            Self::TooMany { limit, things } => write!(
                f,
                "the report has more than {limit} {things}; the rest are left out"
            ),
            Self::OutOfMemory => f.write_str("out of memory"),
            Self::OtherVersion(other) => write!(
                f,
                "this report has format version {other}, and this csf-sync reads version \
                 {VERSION}; use a newer one"
            ),
            Self::NoOperationStart => {
                f.write_str("the start of this operation is missing; is the line cut or wrapped?")
            }
            Self::NoVerdict => f.write_str("the verdict above this line is missing"),
            Self::NoMember => f.write_str("the queue's name above this line is missing"),
            Self::NoQueueRecord => f.write_str("the record of this record's queue is missing"),
            Self::NoField(key) => write!(f, "the record has no field \"{key}\""),
            Self::NoColumn(name) => write!(f, "the table has no column \"{name}\""),
            Self::NoGroupRow => {
                f.write_str("the lines that name this queue's context and group are missing")
            }
            Self::NoQueueRow(key) => {
                write!(f, "the lines that name the queue of this {key} are missing")
            }
            Self::MayBeCut(key) => write!(f, "the value of {key} may be cut"),
            Self::ImpossibleRing => f.write_str("no ring can have this size, insert and extract"),
        }
    }
}
