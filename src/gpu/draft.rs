// SPDX-License-Identifier: GPL-2.0

//! One of Panthor's queues on its way into a snapshot: all but its operations, and what the walk
//! needs to find those.

use super::slots;
use crate::analysis::firmware::SlotStream;
use crate::analysis::list::{List, OutOfMemory};
use crate::analysis::snapshot::{Health, Job, Queue, Span, Stream, SyncOp, Truncation, Width};
use crate::analysis::walk::{BlockedWait, Evidence, HeldJob, QueueInput, Ring, Start, Walked};
use crate::fences;
use crate::kapi::gpu::Bound;
use crate::kapi::panthor::{self, Ending, Group, Jobs, Place, SyncWait};
use crate::kapi::system;

/// The firmware's BLOCKED_REASON for a sync wait.
const SYNC_WAIT: u8 = 3;

/// The most fences, with arrays and chains unwrapped, that are listed for one queue.
const AWAITED: usize = 4096;

pub(super) struct Draft {
    pub(super) queue: Queue,
    index: u8,
    slot: Option<u8>,
    ring: Ring,
    extract: u64,
    completion: u64,
    start: Start,
    evidence: Evidence,
    /// Panthor's record of the blocking wait, if that still holds.
    recorded: Evidence,
    status_words: Option<SlotStream>,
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

impl Draft {
    /// Starts to fill `queue` from `source`. `exception` is its fault, if that was seen earlier.
    pub(super) fn new(
        mut queue: Queue,
        gpu: &Bound,
        group: &Group<'_>,
        source: panthor::Queue<'_>,
        exception: Option<u8>,
    ) -> Self {
        queue.health = match group.ending() {
            _ if source.is_faulted() => Health::Faulted {
                exception: exception.or_else(|| source.exception()),
            },
            Some(Ending::TimedOut) => Health::TimedOut,
            Some(Ending::Failed) => Health::Ended,
            None => Health::Fine,
        };
        let recorded = source
            .blocked_on(gpu.is_asleep())
            .map_or(Evidence::None, recorded);
        let ((address, size), insert, extract) = (source.ring(), source.insert(), source.extract());
        Self {
            queue,
            index: source.index(),
            slot: group.slot(),
            ring: Ring {
                address,
                size,
                insert,
            },
            extract,
            completion: source.completion_address(),
            // Panthor forgets the jobs of a group that it ends, but the ring keeps them.
            start: if source.was_cut_short() {
                Start::Extract(extract)
            } else {
                Start::Job(insert)
            },
            evidence: recorded,
            recorded,
            status_words: None,
            job_ends: List::new(),
            held: List::new(),
            has_stream: List::new(),
        }
    }

    /// Adds the queue's `jobs`, which are all of them if `complete`.
    pub(super) fn add_jobs(&mut self, jobs: &Jobs, mut complete: bool) -> Result<(), OutOfMemory> {
        let age = |job: &panthor::Job| system::uptime_ms().saturating_sub(job.submitted_ms);
        self.queue.progress.age_ms = jobs.list().first().map(age);

        let mut allowance = AWAITED;
        for job in jobs.list() {
            let awaited = &mut self.queue.awaited;
            let first = awaited.len();
            for leaf in jobs
                .dependencies(job)
                .iter()
                .flat_map(|fence| fence.leaves())
            {
                let Some(left) = allowance.checked_sub(1) else {
                    complete = false;
                    break;
                };
                allowance = left;
                awaited.extend(fences::if_pending(&leaf))?;
            }
            self.queue.jobs.push(Job {
                finished: fences::id(&job.finished),
                scheduled: job.scheduled.as_deref().map(fences::id),
                dependencies: Span {
                    start: first as u32,
                    len: (awaited.len() - first) as u32,
                },
                operations_end: 0,
            })?;
            self.add_stream(job.place)?;
        }
        self.queue.truncated = (!complete).then_some(Truncation::OperationLimit);
        Ok(())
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
        if stream.evidence != Evidence::None {
            self.evidence = stream.evidence;
        }
        if self.queue.health == Health::Fine {
            self.queue.health = stream.health;
        }
    }

    /// Says whether to walk again, because the walk refused the status words and there is a record.
    pub(super) fn fall_back_on_record(&mut self, walked: &Walked) -> bool {
        let has_other = self.recorded != Evidence::None && self.recorded != self.evidence;
        let again = has_other && !walked.evidence_used;
        if again {
            self.evidence = self.recorded;
        }
        again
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
        }
    }

    pub(super) fn finish(self, walked: Walked) -> Queue {
        let blocked_reason = match self.evidence {
            Evidence::Recorded { .. } => walked.evidence_used.then_some(SYNC_WAIT),
            _ => self
                .status_words
                .and_then(|stream| slots::blocked_reason(&stream, &walked)),
        };
        let mut queue = self.queue;
        queue.stream = Some(Stream {
            slot: self.slot,
            size: self.ring.size,
            insert: self.ring.insert,
            extract: self.extract,
            blocked_reason,
            position_known: walked.position_known,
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
        // A cut in the list of jobs wins: it tells the verdicts that fences are missing too.
        queue.truncated = queue.truncated.or(walked.truncated);
        queue
    }
}
