// SPDX-License-Identifier: GPL-2.0

//! Runs the queues on paper, to find what each stands behind.
//!
//! At first only the queues that really move are run. Each later [`Phase`] forgives one more kind
//! of obstacle, so a wait is blamed on the mildest obstacle whose removal lets it pass. What is
//! still blocked at the end is deadlocked.

use super::objects::{Backlog, Objects};
use super::steps::{self, Step};
use super::{Awaited, Blockage, Cause, Gap, Verdict};
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::{Action, Health, Queue, QueueId, Snapshot};

/// The firmware's BLOCKED_REASON for a sync wait.
const BLOCKED_ON_SYNC: u8 = 3;

/// The root of a blockage whose chain has not been followed yet.
const UNRESOLVED: usize = usize::MAX;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// Queues that move carry on.
    Moving,
    /// Stalled and oversleeping queues carry on, and other drivers signal their fences.
    Idle,
    /// Queues that have faulted or been ended make their writes.
    Dead,
    /// The CPU meets the waits that no queue can.
    Unwritten,
}

/// A queue in the run.
pub(super) struct Lane<'a> {
    pub(super) queue: &'a Queue,
    pub(super) steps: List<Step<'a>>,
    /// The next step to run.
    pub(super) at: usize,
    /// What the lane owes its progress to.
    pub(super) blockage: Option<usize>,
    /// `blockage` is an obstacle, which no later one replaces.
    settled: bool,
    /// The phase from which it runs.
    from: Phase,
    /// Writes that none of its waits can hold back.
    loose: Option<Loose>,
    /// The blockage that stands for its having been ended.
    end: Option<usize>,
    /// The last step at which it has asked to be released.
    watched: Option<usize>,
}

/// The steps of a lane before `end`, which run in `phase` and owe that to `blockage`.
#[derive(Clone, Copy)]
struct Loose {
    end: usize,
    phase: Phase,
    blockage: usize,
}

impl<'a> Lane<'a> {
    pub(super) fn awaited(&self) -> Option<Awaited<'a>> {
        match *self.steps.get(self.at)? {
            Step::Wait { awaited, .. } => Some(awaited),
            _ => None,
        }
    }

    fn timed_out(&self) -> bool {
        self.queue.health == Health::TimedOut
    }
}

struct Run<'a> {
    lanes: List<Lane<'a>>,
    blockages: List<Blockage<'a>>,
    objects: Objects,
    phase: Phase,
    ready: List<usize>,
    met: List<(usize, usize)>,
}

/// Returns the unfinished queues, each with its decisive blockage, and all blockages.
pub(super) fn run(
    snapshot: &Snapshot,
) -> Result<(List<Lane<'_>>, List<Blockage<'_>>), OutOfMemory> {
    let lanes = lanes(snapshot)?;
    let mut run = Run {
        objects: Objects::new(&lanes)?,
        lanes,
        blockages: List::new(),
        phase: Phase::Moving,
        ready: List::new(),
        met: List::new(),
    };
    for lane in 0..run.lanes.len() {
        run.place(lane)?;
    }
    for phase in [Phase::Moving, Phase::Idle, Phase::Dead, Phase::Unwritten] {
        run.run_phase(phase)?;
    }
    run.link_deadlocks()?;
    find_roots(&mut run.blockages)?;
    Ok((run.lanes, run.blockages))
}

fn lanes(snapshot: &Snapshot) -> Result<List<Lane<'_>>, OutOfMemory> {
    let mut lanes = List::new();
    for queue in snapshot.queues.iter() {
        if queue.is_unfinished() || matches!(queue.health, Health::Faulted { .. }) {
            lanes.push(Lane {
                queue,
                steps: steps::of(queue)?,
                at: 0,
                blockage: None,
                settled: false,
                from: Phase::Moving,
                loose: None,
                end: None,
                watched: None,
            })?;
        }
    }
    sort_by_key(&mut lanes, |lane| lane.queue.id);
    Ok(lanes)
}

/// Judges work that waits for nothing by whether its queue moves.
fn working(queue: &Queue) -> Cause {
    match (queue.health, queue.progress.moving) {
        (Health::TimedOut, _) | (_, Some(false)) => Cause::certain(Verdict::Stalled),
        (_, Some(true)) => Cause::certain(Verdict::Running),
        (_, None) => Cause::unknown(Gap::Movement),
    }
}

/// Judges a queue that is not known to stand at a wait.
fn unblocked(queue: &Queue) -> Cause {
    // Nothing but a wait, which is its first operation, stops a KCPU queue.
    if matches!(queue.id, QueueId::Kcpu { .. }) {
        let cut = Gap::cut_of(queue).filter(|_| queue.operations.is_empty());
        return cut.map_or(Cause::certain(Verdict::Running), Cause::unknown);
    }
    let cause = working(queue);
    let stream = queue.stream.unwrap_or_default();
    let first_job = queue.jobs.first();
    let end = first_job.map_or(usize::MAX, |job| job.operations_end as usize);
    let has_wait = (queue.operations.iter().take(end))
        .any(|operation| matches!(operation.action, Action::Sync(sync) if sync.op.is_wait()));
    let cut = Gap::cut_of(queue).filter(|_| end >= queue.operations.len());

    match (stream.blocked_reason, cut) {
        _ if cause.verdict == Verdict::Running => cause,
        (Some(reason), _) if reason != BLOCKED_ON_SYNC => cause,
        (None, _) if stream.position_known => cause,
        (_, Some(gap)) => Cause::unknown(gap),
        (None, None) if !has_wait => cause,
        _ => Cause::unknown(Gap::Position),
    }
}

fn phase_of(cause: Cause) -> Phase {
    match cause.verdict {
        Verdict::Running => Phase::Moving,
        _ => Phase::Idle,
    }
}

impl<'a> Run<'a> {
    /// Adds a blockage that is no wait.
    fn add_blockage(&mut self, lane: usize, cause: Option<Cause>) -> Result<usize, OutOfMemory> {
        self.blockages.push(Blockage {
            queue: self.lanes[lane].queue,
            awaited: None,
            ahead: false,
            deferred: false,
            in_cycle: false,
            step: self.lanes[lane].at,
            next: None,
            end: UNRESOLVED,
            root: UNRESOLVED,
            cause,
        })?;
        Ok(self.blockages.len() - 1)
    }

    /// Makes the wait at which a lane stands its blockage, unless it has one that says as much.
    fn blame(
        &mut self,
        index: usize,
        cause: Option<Cause>,
        next: Option<usize>,
    ) -> Result<(), OutOfMemory> {
        let lane = &self.lanes[index];
        if lane.settled || (lane.blockage.is_some() && self.phase == Phase::Moving) {
            return Ok(());
        }
        let (awaited, ahead) = (lane.awaited(), lane.blockage.is_some());
        let blockage = self.add_blockage(index, cause)?;
        self.blockages[blockage].awaited = awaited;
        self.blockages[blockage].ahead = ahead;
        self.blockages[blockage].next = next;

        let lane = &mut self.lanes[index];
        lane.blockage = Some(blockage);
        lane.settled = self.phase > Phase::Moving || lane.timed_out();
        Ok(())
    }

    /// Returns the blockage that stands for a lane's having faulted or been ended.
    fn end_of(&mut self, lane: usize) -> Result<usize, OutOfMemory> {
        if let Some(blockage) = self.lanes[lane].end {
            return Ok(blockage);
        }
        let blockage = self.add_blockage(lane, Some(Cause::certain(Verdict::WriterFaulted)))?;
        self.lanes[lane].end = Some(blockage);
        Ok(blockage)
    }

    /// Returns what `waiter` stands behind, if it needs a write that `writer` owes to `blockage`.
    ///
    /// Queues that timed out are explained as they stood then. To all others they are dead.
    fn behind(
        &mut self,
        waiter: usize,
        writer: usize,
        blockage: usize,
    ) -> Result<usize, OutOfMemory> {
        if self.lanes[writer].timed_out() && !self.lanes[waiter].timed_out() {
            self.end_of(writer)
        } else {
            Ok(blockage)
        }
    }

    /// Puts a lane where its queue stands now.
    fn place(&mut self, index: usize) -> Result<(), OutOfMemory> {
        let lane = &self.lanes[index];
        let queue = lane.queue;
        if matches!(queue.health, Health::Faulted { .. } | Health::Ended) {
            return self.place_dead(index);
        }

        // A wait for several things stands at the first that is not met.
        let mut present = None;
        for (at, &step) in lane.steps.iter().enumerate() {
            if let Step::Wait {
                awaited,
                started: true,
            } = step
            {
                let met = self.objects.is_met(queue.space, awaited);
                present = Some((at, awaited, met));
                if !met {
                    break;
                }
            }
        }
        let Some((at, awaited, met)) = present else {
            let cause = unblocked(queue);
            self.lanes[index].blockage = Some(self.add_blockage(index, Some(cause))?);
            self.start_in(index, phase_of(cause));
            return Ok(());
        };

        if at > 0 {
            let cause = working(queue);
            let blockage = self.add_blockage(index, Some(cause))?;
            self.blockages[blockage].deferred = true;
            self.lanes[index].loose = Some(Loose {
                end: at,
                phase: phase_of(cause),
                blockage,
            });
        }
        self.lanes[index].at = at;
        let cause = match steps::gap_in(awaited) {
            Some(gap) => Cause::unknown(gap),
            None if !met => return self.watch(index),
            // It was caught between the write and its wake-up.
            None if working(queue).verdict == Verdict::Running => working(queue),
            None => Cause::certain(Verdict::Satisfied),
        };
        self.blame(index, Some(cause), None)?;
        self.lanes[index].at += 1;
        self.start_in(index, phase_of(cause));
        Ok(())
    }

    /// Has a lane released by the write that meets the wait at which it stands.
    fn watch(&mut self, index: usize) -> Result<(), OutOfMemory> {
        let lane = &mut self.lanes[index];
        if lane.watched.replace(lane.at) == Some(lane.at) {
            return Ok(());
        }
        self.objects.watch(index, lane)
    }

    fn start_in(&mut self, lane: usize, phase: Phase) {
        self.lanes[lane].from = phase;
        self.lanes[lane].settled = phase > Phase::Moving;
    }

    fn place_dead(&mut self, index: usize) -> Result<(), OutOfMemory> {
        let queue = self.lanes[index].queue;
        let group = queue.id.group();
        let first = (self.lanes).partition_point(|lane| lane.queue.id.group() < group);
        let faulted = (self.lanes.iter().enumerate().skip(first))
            .take(usize::from(u8::MAX))
            .take_while(|(_, lane)| lane.queue.id.group() == group)
            .find(|(_, lane)| matches!(lane.queue.health, Health::Faulted { .. }));

        let blockage = match faulted {
            Some((sibling, _)) if queue.health == Health::Ended => {
                let blockage = self.add_blockage(index, None)?;
                self.blockages[blockage].next = Some(self.end_of(sibling)?);
                blockage
            }
            _ => self.end_of(index)?,
        };
        let lane = &mut self.lanes[index];
        lane.at = lane.steps.len();
        lane.blockage = Some(blockage);
        lane.settled = true;
        lane.loose = Some(Loose {
            end: lane.at,
            phase: Phase::Dead,
            blockage,
        });
        Ok(())
    }

    fn run_phase(&mut self, phase: Phase) -> Result<(), OutOfMemory> {
        self.phase = phase;
        for lane in 0..self.lanes.len() {
            if let Some(loose) = self.lanes[lane].loose {
                let due = match self.lanes[lane].timed_out() {
                    true => Phase::Dead,
                    false => loose.phase,
                };
                if due == phase {
                    (0..loose.end).try_for_each(|step| self.write(lane, step, loose.blockage))?;
                }
            }
            self.ready.push(lane)?;
            while let Some(lane) = self.ready.pop() {
                self.advance(lane)?;
            }
        }
        Ok(())
    }

    /// Runs a lane as far as this phase lets it.
    fn advance(&mut self, index: usize) -> Result<(), OutOfMemory> {
        loop {
            let lane = &self.lanes[index];
            if lane.from > self.phase || lane.at >= lane.steps.len() {
                return Ok(());
            }
            match (lane.awaited(), lane.blockage) {
                (Some(awaited), _) if self.objects.is_met(lane.queue.space, awaited) => {}
                (Some(awaited), _) => {
                    let (from, verdict) = match awaited {
                        Awaited::Object(_) => (Phase::Unwritten, Verdict::NoWriter),
                        _ => (Phase::Idle, Verdict::ForeignFence),
                    };
                    if self.phase < from || self.objects.has_writer(lane.queue.space, awaited) {
                        return self.watch(index);
                    }
                    self.blame(index, Some(Cause::certain(verdict)), None)?;
                }
                (None, Some(blockage)) if !lane.timed_out() || self.phase >= Phase::Dead => {
                    self.write(index, lane.at, blockage)?;
                }
                (None, _) => return Ok(()),
            }
            self.lanes[index].at += 1;
        }
    }

    /// Runs one write, and releases the lanes that stand at a wait which it meets.
    fn write(&mut self, writer: usize, step: usize, blockage: usize) -> Result<(), OutOfMemory> {
        let lane = &self.lanes[writer];
        (self.objects).write(lane.queue.space, lane.steps[step], &mut self.met)?;
        while let Some((waiter, wait)) = self.met.pop() {
            if self.lanes[waiter].at == wait {
                let next = self.behind(waiter, writer, blockage)?;
                self.blame(waiter, None, Some(next))?;
                self.ready.push(waiter)?;
            }
        }
        Ok(())
    }

    /// Links each lane that is still blocked to a lane, as blocked, that holds the write it needs.
    fn link_deadlocks(&mut self) -> Result<(), OutOfMemory> {
        let blocked = |lane: &Lane<'a>| lane.awaited().filter(|_| !lane.settled);
        if !self.lanes.iter().any(|lane| blocked(lane).is_some()) {
            return Ok(());
        }
        let backlog = Backlog::new(&self.objects, &self.lanes)?;
        let needs = List::collect(self.lanes.iter().enumerate().filter_map(|(index, lane)| {
            let awaited = blocked(lane)?;
            Some((index, backlog.writer(index, lane, awaited)))
        }))?;

        for &(waiter, writer) in needs.iter() {
            let cause = Cause::certain(Verdict::SelfDeadlock);
            self.blame(waiter, writer.is_none().then_some(cause), None)?;
        }
        for &(waiter, writer) in needs.iter() {
            let Some(writer) = writer else { continue };
            if let (Some(blockage), Some(next)) =
                (self.lanes[waiter].blockage, self.lanes[writer].blockage)
            {
                self.blockages[blockage].next = Some(self.behind(waiter, writer, next)?);
            }
        }
        Ok(())
    }
}

/// Gives every blockage its root. A chain that meets itself is a cycle.
fn find_roots(blockages: &mut [Blockage<'_>]) -> Result<(), OutOfMemory> {
    const ON_PATH: usize = UNRESOLVED - 1;

    let mut path = List::<usize>::new();
    for start in 0..blockages.len() {
        let mut at = start;
        let root = loop {
            let blockage = &mut blockages[at];
            match blockage.root {
                UNRESOLVED => {}
                ON_PATH => {
                    blockage.cause = Some(Cause::certain(Verdict::Cycle));
                    for &member in path.iter().skip_while(|&&member| member != at) {
                        blockages[member].in_cycle = true;
                    }
                    break at;
                }
                root => break root,
            }
            blockage.root = ON_PATH;
            path.push(at)?;
            match blockage.next {
                Some(next) => at = next,
                None => break at,
            }
        };
        while let Some(member) = path.pop() {
            (blockages[member].end, blockages[member].root) = (root, root);
        }
    }
    Ok(())
}
