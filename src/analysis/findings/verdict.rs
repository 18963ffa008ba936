// SPDX-License-Identifier: GPL-2.0

//! The kinds of root cause.

use crate::analysis::snapshot::{Queue, QueueId, Truncation};
use core::fmt;

/// The token of a root cause. Findings are listed in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// The queue that would write has faulted or been ended.
    WriterFaulted,
    /// Queues wait for each other.
    Cycle,
    /// The only writer stands behind the wait in the same queue.
    SelfDeadlock,
    /// No queued operation can meet the wait.
    NoWriter,
    /// The condition holds, yet the queue sleeps.
    Satisfied,
    /// The root waits on no sync object, and is not moving.
    Stalled,
    /// The root waits for a fence that none of these queues signals.
    ForeignFence,
    /// Something needed cannot be read.
    Unknown,
    /// The root is still making progress.
    Running,
}

impl Verdict {
    /// Every verdict.
    pub const ALL: [Self; 9] = [
        Self::WriterFaulted,
        Self::Cycle,
        Self::SelfDeadlock,
        Self::NoWriter,
        Self::Satisfied,
        Self::Stalled,
        Self::ForeignFence,
        Self::Unknown,
        Self::Running,
    ];

    /// Returns the word that follows `verdict:`.
    pub fn token(self) -> &'static str {
        match self {
            Self::WriterFaulted => "writer-faulted",
            Self::Cycle => "cycle",
            Self::SelfDeadlock => "self-deadlock",
            Self::NoWriter => "no-writer",
            Self::Satisfied => "satisfied",
            Self::Stalled => "stalled",
            Self::ForeignFence => "foreign-fence",
            Self::Unknown => "unknown",
            Self::Running => "running",
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.token())
    }
}

/// What is missing for a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    /// The address of the awaited object.
    Address,
    /// The value that the wait compares with.
    Argument,
    /// The meaning of the wait's condition.
    Condition,
    /// The awaited object's value.
    Value,
    /// Whether the queue stands at a wait.
    Position,
    /// At which of several equal waits this queue stands.
    Place(QueueId),
    /// Whether the queue moves.
    Movement,
    /// The rest of this queue's operations.
    Cut(QueueId, Truncation),
    /// The address of an update in this queue.
    Update(QueueId),
    /// Whole queues.
    Queues,
}

impl Gap {
    /// Returns the gap that `queue` leaves if its list ends early.
    pub(super) fn cut_of(queue: &Queue) -> Option<Self> {
        Some(Self::Cut(queue.id, queue.truncated?))
    }
}

/// A root cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cause {
    /// The verdict.
    pub verdict: Verdict,
    /// Why it is [`Verdict::Unknown`].
    pub gap: Option<Gap>,
    /// The verdict that the gap could overturn.
    pub withdrawn: Option<Verdict>,
}

impl Cause {
    pub(super) fn certain(verdict: Verdict) -> Self {
        Self {
            verdict,
            gap: None,
            withdrawn: None,
        }
    }

    pub(super) fn unknown(gap: Gap) -> Self {
        Self {
            gap: Some(gap),
            ..Self::certain(Verdict::Unknown)
        }
    }
}
