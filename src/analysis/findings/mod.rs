// SPDX-License-Identifier: GPL-2.0

//! Who waits for whom, and the root cause of each wait.
//!
//! The queues are run forward on paper ([`run`]), with each sync object standing for the range of
//! values that it could reach in any order of the updates run so far ([`objects`]). Whoever lets a
//! wait pass is what that wait stands behind. Verdicts that something unreadable could overturn are
//! then withdrawn ([`doubt`]).
//!
//! Nothing recurses. Apart from sorting and searching, time is linear in the snapshot's size.

mod doubt;
mod index;
mod objects;
mod peers;
mod run;
mod steps;

use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::{Fence, Queue, QueueId, Snapshot, SyncAccess, Truncation};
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
    fn cut_of(queue: &Queue) -> Option<Self> {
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
    fn certain(verdict: Verdict) -> Self {
        Self {
            verdict,
            gap: None,
            withdrawn: None,
        }
    }

    fn unknown(gap: Gap) -> Self {
        Self {
            gap: Some(gap),
            ..Self::certain(Verdict::Unknown)
        }
    }
}

/// What a queue waits for. Of a list of fences, which is never empty, the first is the one in
/// question, and the others are awaited with it.
#[derive(Clone, Copy, Debug)]
pub enum Awaited<'a> {
    /// A value of a sync object.
    Object(&'a SyncAccess),
    /// The members of a fence wait.
    Fences(&'a [Fence]),
    /// The fences for which the scheduler holds back a job.
    Dependencies(&'a [Fence]),
}

/// A node of the wait graph: one place at which a queue is held.
///
/// A queue can have several. Its deferred update may release one waiter, say, while the wait after
/// that update holds up another.
#[derive(Clone, Copy, Debug)]
pub struct Blockage<'a> {
    /// The queue.
    pub queue: &'a Queue,
    /// The wait, unless it is the queue's own work or fault that holds it.
    pub awaited: Option<Awaited<'a>>,
    /// The queue has not come to this wait yet.
    pub ahead: bool,
    /// It stands for deferred updates that are in flight.
    pub deferred: bool,
    /// It is part of a cycle.
    pub in_cycle: bool,
    /// Its place among the queue's steps.
    step: usize,
    /// The blockage that it stands behind.
    next: Option<usize>,
    /// The blockage at which that chain ends.
    end: usize,
    /// The same, or the first of its peers.
    root: usize,
    /// Set where a chain ends.
    cause: Option<Cause>,
}

/// The root cause of every unfinished queue of a snapshot.
pub struct Analysis<'a> {
    snapshot: &'a Snapshot,
    blockages: List<Blockage<'a>>,
    /// Each queue's decisive blockage, with those of one root together.
    members: List<usize>,
}

impl<'a> Analysis<'a> {
    /// Analyses `snapshot`.
    pub fn new(snapshot: &'a Snapshot) -> Result<Self, OutOfMemory> {
        let (lanes, mut blockages) = run::run(snapshot)?;
        peers::join(&mut blockages)?;
        doubt::withdraw_verdicts(snapshot, &lanes, &mut blockages)?;

        let mut members = List::collect(lanes.iter().filter_map(|lane| lane.blockage))?;
        sort_by_key(&mut members, |&member| {
            let blockage = &blockages[member];
            let root = &blockages[blockage.root];
            let verdict = root.cause.map(|cause| cause.verdict);
            (verdict, root.queue.id, blockage.root, blockage.queue.id)
        });
        Ok(Self {
            snapshot,
            blockages,
            members,
        })
    }

    /// Returns the snapshot that was analysed.
    pub fn snapshot(&self) -> &'a Snapshot {
        self.snapshot
    }

    /// Returns the root causes, gravest first. Each unfinished queue is a member of exactly one.
    pub fn findings(&self) -> impl Iterator<Item = Finding<'_>> + Clone {
        let blockages = &*self.blockages;
        let mut rest = &*self.members;
        // `chunk_by` cannot be cloned in Rust 1.85.
        core::iter::from_fn(move || {
            let members = rest
                .chunk_by(|&a, &b| blockages[a].root == blockages[b].root)
                .next()?;
            rest = &rest[members.len()..];
            let root = &blockages[blockages[members[0]].root];
            Some(Finding {
                cause: root.cause?,
                root,
                snapshot: self.snapshot,
                blockages,
                members,
            })
        })
    }
}

/// One root cause, and the queues that it holds up.
#[derive(Clone, Copy)]
pub struct Finding<'a> {
    /// The cause.
    pub cause: Cause,
    /// Where it lies.
    pub root: &'a Blockage<'a>,
    /// The snapshot in which it was found.
    pub snapshot: &'a Snapshot,
    blockages: &'a [Blockage<'a>],
    members: &'a [usize],
}

impl<'a> Finding<'a> {
    /// Returns one blockage for each queue that is held up, by ascending name. The root's queue is
    /// among them unless it has a graver trouble of its own.
    pub fn members(self) -> impl Iterator<Item = &'a Blockage<'a>> + Clone {
        self.members
            .iter()
            .map(move |&member| &self.blockages[member])
    }

    /// Returns the blockage that `blockage` stands behind.
    pub fn next(self, blockage: &Blockage<'_>) -> Option<&'a Blockage<'a>> {
        self.blockages.get(blockage.next?)
    }

    /// Returns the blockage at which the chain from `blockage` ends: the root, or a peer of it, which waits
    /// for the same object, fence or `VkEvent`.
    pub fn end(self, blockage: &Blockage<'_>) -> &'a Blockage<'a> {
        self.blockages.get(blockage.end).unwrap_or(self.root)
    }

    /// Returns the blockages of its cycle other than the root, in the order of their waits. Then come
    /// those of other cycles through the same `VkEvent`.
    pub fn rest_of_cycle(self) -> impl Iterator<Item = &'a Blockage<'a>> + Clone {
        let is_root = move |blockage: &Blockage<'_>| core::ptr::eq(blockage, self.root);
        let beside = (self.members())
            .filter(move |blockage| blockage.in_cycle && !is_root(self.end(blockage)));
        (self
            .chain(self.root)
            .filter(move |blockage| !is_root(blockage)))
        .chain(beside)
    }

    /// Returns the blockages after `blockage`, down to its end. From a cycle's root, that is once round.
    pub fn chain(self, blockage: &Blockage<'_>) -> impl Iterator<Item = &'a Blockage<'a>> + Clone {
        core::iter::successors(self.next(blockage), move |blockage| match blockage.cause {
            Some(_) => None,
            None => self.next(blockage),
        })
    }
}
