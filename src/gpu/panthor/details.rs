// SPDX-License-Identifier: GPL-2.0

//! What the probes and the surveys know of a queue, beyond what Panthor's records say now.

use super::incidents::{GroupRecord, QueueRecord, Recorder};
use crate::analysis::capture::input::{Blame, Question};
use crate::analysis::capture::stream_block::StreamBlock;
use crate::analysis::snapshot::fault::Unit;
use crate::analysis::snapshot::incident::{HeapRefusal, Incident, QueueDetails, Timeout};
use crate::analysis::snapshot::work::WorkKind;
use crate::analysis::snapshot::Health;
use crate::gpu::submissions::Submissions;
use crate::kapi::panthor::{RunningJob, VmId};

/// A queue that has a part in an incident.
#[derive(Clone, Copy)]
pub(super) struct Recorded<'a> {
    pub(super) incident: &'a Incident,
    pub(super) group: &'a GroupRecord,
    pub(super) queue: &'a QueueRecord,
}

impl<'a> Recorded<'a> {
    /// Returns `None` for a queue that had neither work nor a fault.
    pub(super) fn new(incident: &'a Incident, group: &'a GroupRecord, index: u8) -> Option<Self> {
        let queue = group.queues.get(usize::from(index))?;
        (queue.was_cut_short || queue.fault.is_some()).then_some(Self {
            incident,
            group,
            queue,
        })
    }

    /// Returns the output block that it left on its slot, if its status words are its own.
    pub(super) fn last_words(self) -> Option<&'a StreamBlock> {
        let is_fresh = self.group.facts.end?.has_last_words && self.queue.was_cut_short;
        self.queue.block.as_ref().filter(|_| is_fresh)
    }

    /// Returns its health. Where no stream faults, Panthor marks them all, which says nothing of any.
    pub(super) fn health(self) -> Health {
        let (end, fault) = (self.group.facts.end, self.queue.fault);
        match (end, fault) {
            (_, Some(fault)) if fault.is_fatal => Health::Faulted {
                exception: Some(fault.exception().0),
            },
            (Some(end), _) if end.timeout.is_some() => Health::TimedOut,
            (Some(_), _) if self.queue.is_fatal && self.incident.page_fault.is_none() => {
                Health::Faulted { exception: None }
            }
            (Some(_), _) => Health::Ended,
            (None, _) => Health::Error,
        }
    }

    pub(super) fn question(self, architecture: u8, has_excerpts: bool) -> Question {
        let is_tilers = |unit| (unit == Unit::Tiler).then_some(WorkKind::Draw);
        let blame = match (&self.incident.page_fault, self.group.timeout()) {
            (Some(fault), _) => Blame::Any(is_tilers(fault.unit(Some(architecture)))),
            (_, Some(Timeout::Progress(late))) => Blame::Oldest(late),
            (_, Some(_)) => Blame::Oldest(None),
            (_, None) => Blame::Any(None),
        };
        Question {
            work: Some(blame),
            is_pointer_current: true,
            excerpt: has_excerpts || matches!(blame, Blame::Any(_)),
        }
    }

    /// Returns the request for tiler memory for which Panthor has ended its group, with no CS_FATAL.
    fn senseless_request(self) -> Option<HeapRefusal> {
        let block = self.queue.block.filter(StreamBlock::asks_for_heap)?;
        let is_why = self.health() == Health::Faulted { exception: None };
        is_why.then(|| HeapRefusal {
            address: block.heap_address(),
            ..HeapRefusal::default()
        })
    }

    pub(super) fn details(self, sources: Sources<'_>) -> QueueDetails {
        let heap = self.queue.block.as_ref().map(StreamBlock::heap_address);
        let of_job = sources.details(self.group.facts.vm, self.queue.job, heap);
        QueueDetails {
            incident: Some(self.incident.id),
            is_outsider: self.group.facts.is_outsider,
            fault: self.queue.fault,
            timeout: self.group.timeout(),
            heap: self.senseless_request().or(of_job.heap),
            ..of_job
        }
    }
}

/// Where facts about a job are kept.
#[derive(Clone, Copy)]
pub(super) struct Sources<'a> {
    pub(super) recorder: &'a Recorder,
    pub(super) submissions: &'a Submissions,
}

impl Sources<'_> {
    /// Describes a `job` in `vm`, on a slot whose stream last asked for memory for `heap`.
    pub(super) fn details(
        self,
        vm: VmId,
        job: Option<RunningJob>,
        heap: Option<u64>,
    ) -> QueueDetails {
        let refusal =
            |(job, heap): (RunningJob, u64)| self.recorder.refusal(vm, heap, job.submitted_ms);
        QueueDetails {
            command_buffer: job.and_then(|job| self.submissions.place_of(job.finished)),
            heap: job.zip(heap).and_then(refusal),
            ..QueueDetails::default()
        }
    }
}
