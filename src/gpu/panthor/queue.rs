// SPDX-License-Identifier: GPL-2.0

//! One of Panthor's queues on its way into a snapshot: all but its operations, and what the walk
//! needs to find those.

use super::details::{Recorded, Sources};
use super::incidents::Recorder;
use super::{jobs, survey};
use crate::analysis::capture::firmware::SlotStream;
use crate::analysis::capture::input::{
    Blame, BlockedWait, Completion, Evidence, HeldJob, Question, QueueInput, Ring, Start,
};
use crate::analysis::collections::list::{Boxed, List, OutOfMemory};
use crate::analysis::snapshot::{Health, Queue, Stream, SyncOp, Width, BLOCKED_ON_SYNC_WAIT};
use crate::analysis::walk::Walked;
use crate::gpu::pace::Pacing;
use crate::gpu::progress::JobPosition;
use crate::gpu::registers;
use crate::kapi::gpu::BoundGpu;
use crate::kapi::panthor::{self, Ending, Group, JobList, Place, RunningJob, SyncWait, VmId};

/// What has happened to a queue since it was copied, from the least change to the greatest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Change {
    None,
    /// It has been given more work.
    Submitted,
    /// It has moved.
    Moved,
    /// The record of its wait no longer holds, though it need not have moved.
    Woken,
    /// Its group has been ended, or is further on in being ended.
    Ended,
}

/// What tells whether a queue has changed.
#[derive(Clone, Copy)]
struct QueueState {
    submitted: u32,
    completed: u64,
    insert: u64,
    ending: (Option<Ending>, bool),
    /// Panthor's record of the blocking wait, if that still holds.
    recorded: Evidence,
}

impl QueueState {
    fn new(gpu: &BoundGpu, group: &Group<'_>, queue: panthor::Queue<'_>) -> Self {
        Self {
            submitted: queue.submitted(),
            completed: queue.completed(),
            insert: queue.insert(),
            ending: (group.ending(), queue.was_cut_short()),
            recorded: (queue.blocked_on(gpu.is_asleep())).map_or(Evidence::None, recorded),
        }
    }
}

pub(super) struct QueueCopy {
    pub(super) queue: Queue,
    /// Where it stands, if it has work left.
    pub(super) position: Option<JobPosition>,
    state: QueueState,
    has_moved: bool,
    index: u8,
    slot: Option<u8>,
    ring: Ring,
    extract: u64,
    completion: Completion,
    start: Start,
    evidence: Evidence,
    status_words: Option<SlotStream>,
    question: Question,
    /// The job that the GPU is running.
    job: Option<RunningJob>,
    /// The heap for which the stream on its slot last asked for memory.
    heap: Option<u64>,
    /// The command pointer that it was left with when its group ended.
    last_pointer: Option<u64>,
    job_ends: List<u64>,
    held: List<HeldJob>,
    /// For each job, whether it is in `job_ends` or `held`.
    has_stream: List<bool>,
}

fn recorded(wait: SyncWait) -> Evidence {
    Evidence::Recorded {
        wait: BlockedWait {
            address: wait.address,
            value: wait.value,
            op: if wait.greater {
                SyncOp::WaitGt
            } else {
                SyncOp::WaitLe
            },
            width: if wait.wide {
                Width::Bits64
            } else {
                Width::Bits32
            },
        },
        deferred_done: true,
    }
}

impl QueueCopy {
    /// Starts to fill `queue` from `source`.
    pub(super) fn new(
        mut queue: Queue,
        gpu: &BoundGpu,
        group: &Group<'_>,
        source: panthor::Queue<'_>,
    ) -> Self {
        queue.health = match group.ending() {
            _ if source.is_faulted() => Health::Faulted { exception: None },
            Some(Ending::TimedOut) => Health::TimedOut,
            Some(Ending::Failed) => Health::Ended,
            None => Health::Fine,
        };
        let state = QueueState::new(gpu, group, source);
        let ((address, size), insert, extract) = (source.ring(), state.insert, source.extract());
        Self {
            queue,
            position: None,
            state,
            has_moved: false,
            index: source.index(),
            slot: group.slot(),
            ring: Ring {
                address,
                size,
                insert,
            },
            extract,
            completion: Completion {
                address: source.completion_address(),
                count: state.completed,
            },
            // Panthor forgets the jobs of a group that it ends, but the ring keeps them.
            start: if state.ending.1 {
                Start::Extract(extract)
            } else {
                Start::Job(insert)
            },
            evidence: state.recorded,
            status_words: None,
            question: Question::default(),
            job: source.running_job(),
            heap: (group.interface().zip(group.slot()))
                .and_then(|(interface, slot)| Recorder::block(interface, slot, source.index()))
                .map(|block| block.heap_address()),
            last_pointer: None,
            job_ends: List::new(),
            held: List::new(),
            has_stream: List::new(),
        }
    }

    /// Takes the jobs of `source`, and the end of the ring that goes with them.
    pub(super) fn gather<'j>(
        &mut self,
        source: panthor::Queue<'_>,
        buffer: &'j mut panthor::JobBuffer,
    ) -> JobList<'j> {
        let jobs = buffer.gather(source);
        self.position = survey::position(source, jobs.list().first());
        (self.ring.insert, self.completion.count) = (source.insert(), jobs.completed);
        if let Start::Job(start) = &mut self.start {
            *start = self.ring.insert;
        }
        jobs
    }

    /// Describes the queue's `jobs`, which needs no lock.
    pub(super) fn add_jobs(&mut self, jobs: &JobList<'_>) -> Result<(), OutOfMemory> {
        jobs::describe(jobs, &mut self.queue)?;
        (jobs.list().iter()).try_for_each(|job| self.add_stream(job.place))
    }

    fn add_stream(&mut self, place: Place) -> Result<(), OutOfMemory> {
        match place {
            Place::OnRing { start, end } => {
                if self.job_ends.is_empty() {
                    self.start = Start::Job(start);
                }
                self.job_ends.push(end)?;
            }
            Place::Held { address, size } => self.held.push(HeldJob { address, size })?,
            Place::Nowhere => {}
        }
        self.has_stream.push(place != Place::Nowhere)
    }

    /// Prefers the firmware's words, which also say where in the stream the wait is.
    pub(super) fn add_status_words(&mut self, stream: &SlotStream) {
        if stream.ring.address != self.ring.address {
            return;
        }
        self.status_words = Some(*stream);
        if matches!(stream.evidence, Evidence::Status { .. }) || self.evidence == Evidence::None {
            self.evidence = stream.evidence;
        }
        if self.queue.health == Health::Fine {
            self.queue.health = stream.health;
        }
    }

    /// Adds what the probes have recorded of the queue's part in an incident.
    pub(super) fn add_record(
        &mut self,
        recorded: Recorded<'_>,
        sources: Sources<'_>,
        question: Question,
    ) -> Result<(), OutOfMemory> {
        self.queue.details = Some(Boxed::new(recorded.details(sources))?);
        // One that is about to be ended has more in Panthor's records than in ours.
        if recorded.group.facts.end.is_some() || self.state.ending.0.is_none() {
            self.queue.health = recorded.health();
        }
        if !recorded.queue.was_cut_short {
            return Ok(());
        }
        self.question = question;
        if let (Start::Extract(start), Some(job)) = (&mut self.start, recorded.queue.job) {
            *start = job.start;
        }
        self.slot = Some(recorded.group.facts.slot);
        if let Some(block) = recorded.last_words() {
            self.last_pointer = Some(block.command_pointer());
            self.add_status_words(&SlotStream {
                index: self.index,
                ring: self.ring,
                extract: self.extract,
                evidence: block.evidence(),
                blocked_reason: Some(block.blocked_reason()),
                health: Health::Fine,
            });
        }
        Ok(())
    }

    /// Has the walk look closely at a queue that has stood still, or that a report will show.
    pub(super) fn ask(
        &mut self,
        (sources, vm): (Sources<'_>, VmId),
        (pacing, timer_ms): (Option<Pacing>, Option<u64>),
        has_excerpts: bool,
    ) -> Result<(), OutOfMemory> {
        let is_still = self.queue.progress.moving == Some(false);
        let has_ring_job = self.job.is_some() || self.state.ending.1;
        if self.queue.details.is_none()
            && has_ring_job
            && (is_still || (has_excerpts && self.has_wait()))
        {
            self.queue.details = Some(Boxed::new(sources.details(vm, self.job, self.heap))?);
            self.question = Question {
                work: is_still.then_some(Blame::Oldest(None)),
                excerpt: has_excerpts,
                is_pointer_current: pacing.is_some_and(|it| it.is_pointer_current()),
            };
        }
        if let Some((details, mut pacing)) = self.queue.details.as_mut().zip(pacing) {
            self.last_pointer
                .into_iter()
                .for_each(|it| pacing.end_at(it));
            // Off its slot, the timer does not run.
            details.job_progress = pacing.job_progress(timer_ms.filter(|_| self.slot.is_some()));
        }
        Ok(())
    }

    /// Says whether to walk again, because the walk refused the status words and there is a record.
    pub(super) fn fall_back_on_record(&mut self, walked: &Walked) -> bool {
        let recorded = self.state.recorded;
        let has_other = recorded != Evidence::None && recorded != self.evidence;
        let again = has_other && !walked.evidence_used && !self.has_moved;
        if again {
            self.evidence = recorded;
        }
        again
    }

    /// Compares the copy with what `source` is now, and drops the evidence that no longer holds.
    ///
    /// The jobs of a queue that has moved stay listed, as those of any running queue are.
    pub(super) fn catch_up(
        &mut self,
        gpu: &BoundGpu,
        group: &Group<'_>,
        source: panthor::Queue<'_>,
    ) -> Change {
        let (then, now) = (self.state, QueueState::new(gpu, group, source));
        if now.ending != then.ending {
            return Change::Ended;
        }
        let has_more_on_ring = now.insert != self.ring.insert;
        let has_started = has_more_on_ring && self.job_ends.is_empty() && !self.held.is_empty();
        // Panthor counts all jobs of a group as finished once it has ended it.
        let has_finished = now.completed != then.completed && then.ending.0.is_none();
        if (has_started || has_finished) && !self.has_moved {
            self.has_moved = true;
            (self.evidence, self.status_words) = (Evidence::None, None);
            return Change::Moved;
        }
        if now.recorded != then.recorded {
            self.state.recorded = Evidence::None;
            if matches!(self.evidence, Evidence::Recorded { .. }) {
                self.evidence = Evidence::None;
                return Change::Woken;
            }
        }
        // The scheduler has a job on neither of its lists for a moment, on its way to the ring.
        match now.submitted != then.submitted || (has_more_on_ring && self.held.is_empty()) {
            true => Change::Submitted,
            false => Change::None,
        }
    }

    /// Says whether the queue is known to stand at a wait.
    pub(super) fn has_wait(&self) -> bool {
        matches!(
            self.evidence,
            Evidence::Status { .. } | Evidence::Recorded { .. }
        )
    }

    pub(super) fn input(&self) -> QueueInput<'_> {
        QueueInput {
            index: self.index,
            ring: self.ring,
            start: self.start,
            evidence: self.evidence,
            job_ends: &self.job_ends,
            held: &self.held,
            completion: Some(self.completion),
            question: self.question,
        }
    }

    pub(super) fn finish(self, walked: Walked) -> Queue {
        let blocked_reason = match self.evidence {
            Evidence::Recorded { .. } => walked.evidence_used.then_some(BLOCKED_ON_SYNC_WAIT),
            _ => self
                .status_words
                .and_then(|stream| registers::blocked_reason(&stream, &walked)),
        };
        let mut queue = self.queue;
        let has_moved = self.has_moved || walked.moved_on;
        if has_moved && self.state.ending.0.is_none() {
            queue.progress.note_movement();
        }
        queue.stream = Some(Stream {
            slot: self.slot,
            size: self.ring.size,
            insert: self.ring.insert,
            extract: self.extract,
            blocked_reason,
            position_known: walked.position_known && !has_moved,
        });

        let (mut ends, mut end) = (walked.operations_end.iter(), 0);
        for (job, &has_stream) in queue.jobs.iter_mut().zip(self.has_stream.iter()) {
            if has_stream {
                end = ends
                    .next()
                    .map_or(walked.operations.len() as u32, |&end| end);
            }
            job.operations_end = end;
        }
        queue.operations = walked.operations;
        if let Some((details, mut answer)) = queue.details.as_mut().zip(walked.details) {
            (details.work, details.excerpt) = (answer.work, answer.excerpt.take());
        }
        // A cut in the list of jobs wins: it tells the verdicts that fences are missing too.
        queue.truncated = queue.truncated.or(walked.truncated);
        queue
    }
}
