// SPDX-License-Identifier: GPL-2.0

//! Who waits for whom, and the root cause of each wait.
//!
//! A wait names a sync object or a fence, not a queue, so the graph of who waits for whom has to be
//! worked out:
//!
//! 1. Each queue becomes a sequence of waits and writes (`steps`), and each waiting thread one of
//!    waits. An object is named by its memory, however it is reached (`values`).
//! 2. The queues are run forward in a `simulation`, in which each object stands for the range of
//!    values that the writes so far could give it in any order (`objects`). A wait stands behind the
//!    queue whose write lets it pass. That makes a graph of [`Blockage`]s, and each of its chains
//!    ends at a root, which has a [`Verdict`].
//! 3. The queues that one fault, timeout or reset has ended are put behind its culprit (`incidents`).
//! 4. Roots that lack the same thing are joined (`peers`).
//! 5. A verdict that something unreadable could overturn is withdrawn (`doubt`).
//!
//! The ranges only ever err towards letting a wait pass, so a queue that can finish is never called
//! deadlocked. Nothing recurses. Apart from sorting and searching, time is linear in the snapshot's
//! size.

mod blockage;
mod deadlock;
mod doubt;
mod incidents;
mod index;
mod objects;
mod own_work;
mod peers;
mod sim_queue;
mod simulation;
mod steps;
mod values;
mod verdict;

pub use blockage::{Awaited, Blockage};
pub use verdict::{Cause, Diagnosis, Gap, Verdict};

use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::Snapshot;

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
        let (sims, mut blockages) = simulation::run(snapshot)?;
        peers::join(&mut blockages, &snapshot.aliases)?;
        doubt::withdraw_verdicts(snapshot, &sims, &mut blockages)?;

        let mut members = List::collect(sims.iter().filter_map(|sim| sim.blockage))?;
        members.retain(|&member| !is_passing_wait(&blockages[blockages[member].root]));
        sort_by_key(&mut members, |&member| {
            let blockage = &blockages[member];
            let root = &blockages[blockage.root];
            (
                root.diagnosis.map(Diagnosis::rank),
                // Mesa holds back what follows a missing point, so a missing fence may be its effect.
                matches!(root.awaited, Some(Awaited::Points([first, ..])) if first.wanted == 0),
                root.queue.id,
                blockage.root,
                blockage.queue.id,
            )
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
                diagnosis: root.diagnosis?,
                root,
                snapshot: self.snapshot,
                blockages,
                members,
            })
        })
    }
}

/// Says whether `root` is a thread that has only just begun to wait for another driver's fence, as one
/// does in every frame, or whose fence has signalled meanwhile.
fn is_passing_wait(root: &Blockage<'_>) -> bool {
    let verdict = root.diagnosis.map(|diagnosis| diagnosis.verdict);
    root.queue.id.is_thread()
        && verdict != Some(Verdict::NeverSubmitted)
        && (verdict == Some(Verdict::Running) || root.queue.progress.moving == Some(true))
}

/// One root cause, and the queues that it holds up.
#[derive(Clone, Copy)]
pub struct Finding<'a> {
    /// The cause.
    pub diagnosis: Diagnosis,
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
        core::iter::successors(self.next(blockage), move |blockage| {
            match blockage.diagnosis {
                Some(_) => None,
                None => self.next(blockage),
            }
        })
    }
}
