// SPDX-License-Identifier: GPL-2.0

//! What the walk is told about a group.

use crate::analysis::capture::isa::Architecture;
use crate::analysis::snapshot::work::WorkKind;
use crate::analysis::snapshot::{SyncOp, Width};

/// Queues that share an address space and are scheduled together.
#[derive(Clone, Copy, Debug)]
pub struct Group<'a> {
    /// The GPU's architecture.
    pub architecture: Architecture,
    /// All of its queues, by ascending index. Idle ones count too, since one queue's operands may
    /// be deduced from another queue.
    pub queues: &'a [QueueInput<'a>],
    /// The GPU's caches hold nothing that RAM lacks, as when it is suspended.
    pub caches_clean: bool,
    /// No queue is known to have moved, or to have been given work, since `queues` was filled in.
    pub is_still: bool,
}

/// One queue of a [`Group`].
#[derive(Clone, Copy, Debug)]
pub struct QueueInput<'a> {
    /// Its index in the group.
    pub index: u8,
    /// Its ring.
    pub ring: Ring,
    /// Where the unfinished work in the ring starts.
    pub start: Start,
    /// What is known of the queue's position.
    pub evidence: Evidence,
    /// The byte count at which each unfinished job on the ring ends, oldest first, if known.
    pub job_ends: &'a [u64],
    /// The jobs that have not reached the ring, oldest first.
    pub held: &'a [HeldJob],
    /// The object that counts finished jobs, to which each of `held` will add 1.
    pub completion: Option<Completion>,
    /// What to find out beyond its sync operations.
    pub question: Question,
}

/// What the walk is asked about a queue's oldest job.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Question {
    /// Asks which of the job's dispatches, draws and passes is at fault.
    pub work: Option<SuspectWork>,
    /// Asks for the instructions and the registers at the queue's position.
    pub excerpt: bool,
    /// The status words have just been refreshed. Otherwise their command pointer is trusted only
    /// at a sync wait that is still unmet.
    pub is_pointer_current: bool,
}

/// Which unfinished work may be at fault. Each variant holds the kind of that work, if known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SuspectWork {
    /// The queue has stood still, so blame the oldest work: later work may only be waiting for it.
    Oldest(Option<WorkKind>),
    /// Something has faulted, and any unfinished work may have caused the fault.
    Any(Option<WorkKind>),
}

/// The object that counts a queue's finished jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Completion {
    /// Its GPU address.
    pub address: u64,
    /// The object's value until the oldest unfinished job finishes.
    pub count: u64,
}

impl QueueInput<'_> {
    /// Describes a queue of which only the ring is known.
    pub fn new(index: u8, ring: Ring, start: Start) -> Self {
        Self {
            index,
            ring,
            start,
            evidence: Evidence::None,
            job_ends: &[],
            held: &[],
            completion: None,
            question: Question::default(),
        }
    }

    pub(crate) fn may_have_work(&self) -> bool {
        let (Start::Job(start) | Start::Extract(start)) = self.start;
        start != self.ring.insert || !self.held.is_empty()
    }
}

/// A queue's ring buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ring {
    /// Its GPU address.
    pub address: u64,
    /// Its size in bytes.
    pub size: u32,
    /// Bytes ever written to it.
    pub insert: u64,
}

/// Where the unfinished work in a ring starts, in bytes ever written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// The start of the oldest unfinished job; [`Ring::insert`] if there is none.
    Job(u64),
    /// The firmware's EXTRACT, which may lag, or lie within a job.
    Extract(u64),
}

/// A job that the scheduler still keeps off the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldJob {
    /// The GPU address of its instructions.
    pub address: u64,
    /// Their size in bytes. A job of size 0 never touches the ring.
    pub size: u32,
}

/// What is known of where a queue stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// Nothing.
    None,
    /// The firmware's status words, of unknown age. The walk ignores them if the wait is met, or if
    /// the oldest job has no such wait at the command pointer.
    Status {
        /// The address of the wait, or of the instruction after it.
        command_pointer: u64,
        /// The wait.
        wait: BlockedWait,
        /// The scoreboard slots that had unfinished work.
        scoreboards: u16,
    },
    /// The firmware's status words, of unknown age, say that the queue is not in a sync wait. The
    /// walk ignores them unless the command pointer is within the oldest job.
    Elsewhere {
        /// The address that the stream had reached.
        command_pointer: u64,
        /// The scoreboard slots that had unfinished work.
        scoreboards: u16,
        /// The scoreboard slots for which the stream was waiting.
        awaited: u16,
    },
    /// The driver's record of the wait that blocks the queue, which the walk trusts even if the
    /// wait is met.
    Recorded {
        /// The wait. Panthor records every condition but `>` as [`SyncOp::WaitLe`].
        wait: BlockedWait,
        /// No deferred operation is in flight.
        deferred_done: bool,
    },
}

/// The operands of the wait that blocks a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockedWait {
    /// The object's address.
    pub address: u64,
    /// The value to compare with.
    pub value: u64,
    /// The comparison.
    pub op: SyncOp,
    /// The object's size.
    pub width: Width,
}

impl Evidence {
    pub(crate) fn wait(&self) -> Option<&BlockedWait> {
        match self {
            Self::None | Self::Elsewhere { .. } => None,
            Self::Status { wait, .. } | Self::Recorded { wait, .. } => Some(wait),
        }
    }

    /// Returns the scoreboard slots that may have unfinished work.
    pub fn busy_slots(&self) -> u16 {
        match *self {
            Self::Status { scoreboards, .. } | Self::Elsewhere { scoreboards, .. } => scoreboards,
            Self::Recorded { deferred_done, .. } if deferred_done => 0,
            _ => u16::MAX,
        }
    }
}
