// SPDX-License-Identifier: GPL-2.0

//! The messages between guest tests and the GPU model.
//!
//! They pass as JSON through the model's second memory region. A test puts a [`Request`] at
//! [`TEXT`] and writes its length to [`LENGTH`]. It then reads the length of the answer from
//! [`LENGTH`], and the answer from [`TEXT`].

#![forbid(unsafe_code)]

use gpu_stream::{Operation, Stop};
use serde::{Deserialize, Serialize};

/// The size of the mailbox's region.
pub const SIZE: usize = 2 << 20;
/// The offset of the 64-bit length register.
pub const LENGTH: usize = 0;
/// The offset of the message.
pub const TEXT: usize = 8;

/// What a test asks of the model. The answer is `null` unless said otherwise.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Behave like this from now on.
    Behave(Behaviour),
    /// Let every queue that stands at a stall, or takes time, go on.
    Release,
    /// Make the driver reset the GPU, as soon as that is awake.
    ForceReset,
    /// Answer with the [`Counters`].
    Counters,
    /// Answer with a [`GroupState`] for each group that has run and is not over, oldest first.
    Groups,
    /// Answer with the latest [`Operation`]s that a queue has finished, in program order.
    Finished {
        /// [`GroupState::id`].
        group: u64,
        /// The queue's index.
        queue: usize,
        /// The least serial number to include.
        from: u64,
    },
}

/// The freedoms that real hardware has, or may have. An observer must be right under all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Behaviour {
    /// What GPU_ID says, and what new groups execute. Panthor looks only when it binds, and the
    /// model has the power controller of architectures 10 to 13.
    pub architecture: u8,
    /// What EXTRACT shows.
    pub extract: Extract,
    /// Whether the command pointer names the instruction after the blocking one.
    pub pointer_after_wait: bool,
    /// Whether deferred operations stay pending until a WAIT needs their scoreboard slot. A group
    /// with one pending is not idle, so it keeps the GPU awake.
    pub keep_deferred: bool,
    /// Whether drawing and compute never finish, nor what is deferred behind them.
    pub hold_work: bool,
    /// A queue whose [`QueueState::steps`] have reached this stays busy where it is.
    pub step_limit: Option<u64>,
    /// Whether a slot that a group has left shows a made-up wait, until its status is refreshed.
    pub scramble_vacated: bool,
    /// A way to be unlike any hardware that the module expects.
    pub defect: Option<Defect>,
}

impl Default for Behaviour {
    fn default() -> Self {
        Self {
            architecture: 10,
            extract: Extract::AtCall,
            pointer_after_wait: false,
            keep_deferred: false,
            hold_work: false,
            step_limit: None,
            scramble_vacated: false,
            defect: None,
        }
    }
}

/// What EXTRACT shows while a queue has work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extract {
    /// The instruction of the ring that is running, which for a job is its CALL.
    AtCall,
    /// The instruction after that CALL.
    PastCall,
    /// An old value: it moves only at a fault, at a suspend, and when a status request finds the
    /// ring empty.
    Lagging,
}

/// A broken assumption about the hardware, for the self-test to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Defect {
    /// The command pointer stays at the ring's base.
    PointerElsewhere,
    /// The status words name the object 16 bytes from the awaited one.
    WrongWaitObject,
    /// The status words give a reference that is 1 too high.
    WrongWaitValue,
    /// The status words never show a busy scoreboard slot.
    ScoreboardsHidden,
    /// A wholly blocked group raises no idle event, so nobody asks for its status.
    NoIdleEvent,
    /// EXTRACT follows INSERT, ahead of what has run.
    ExtractAhead,
    /// Registers 0 to 63 do not start at 0.
    DirtyRegisters,
    /// Registers 0 to 63 do not survive a suspend.
    ForgetfulSuspend,
    /// A sync add of 64 bits adds its value twice.
    DoubleAdd,
    /// A sync set of 64 bits leaves 0 in the upper half.
    NarrowSet,
}

/// What has happened to the GPU since the guest booted. Using the mailbox changes none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Reads and writes of registers.
    pub accesses: u64,
    /// Reads of an address space's table address. Panthor makes none.
    pub table_reads: u64,
    /// Starts of the firmware, of which each wake-up has one.
    pub boots: u64,
    /// Soft resets.
    pub resets: u64,
    /// Instruction fetches through a 2 MiB block.
    pub block_fetches: u64,
}

/// The truth about a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupState {
    /// Counts groups in the order that they first ran. It is not Panthor's handle.
    pub id: u64,
    /// The slot that it is on.
    pub slot: Option<u8>,
    /// Its queues, by index.
    pub queues: Vec<QueueState>,
}

/// The truth about a queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueState {
    /// Why it is not moving.
    pub stop: Stop,
    /// The bytes ever written to its ring, as of the last doorbell.
    pub insert: u64,
    /// The bytes of the ring that it is done with.
    pub extract: u64,
    /// What EXTRACT says instead.
    pub shown_extract: u64,
    /// Whether the status words were written since it last moved or changed slots.
    pub status_is_fresh: bool,
    /// How many instructions it has executed.
    pub steps: u64,
    /// How many it has branched over.
    pub skipped: u64,
    /// The serial number of the operation that it is blocked on, or reaches next.
    pub issued: u64,
    /// The deferred operations in flight, oldest first.
    pub deferred: Vec<Operation>,
    /// The operations that it has ever finished.
    pub finished: Tally,
}

/// A count of sync operations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names say it all")]
pub struct Tally {
    pub waits: u64,
    pub sets: u64,
    pub adds: u64,
}

impl QueueState {
    /// The wait that it is blocked on.
    pub fn wait(&self) -> Option<Operation> {
        match self.stop {
            Stop::Sync(wait) => Some(wait),
            _ => None,
        }
    }
}
