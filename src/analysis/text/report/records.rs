// SPDX-License-Identifier: GPL-2.0

//! A snapshot without loss, as records.

use super::record::Record;
use super::{details, links};
use crate::analysis::snapshot::{
    Action, GpuSource, Health, Job, Operation, Queue, Snapshot, Stream, SyncAccess,
};
use core::fmt::{self, Write};

pub(super) fn write(out: &mut dyn Write, snapshot: &Snapshot) -> fmt::Result {
    let mut record = Record::new(out, "device")?;
    let source = match snapshot.gpu_source {
        GpuSource::NoGpu => "none",
        GpuSource::Panthor => "panthor",
        GpuSource::Registers => "registers",
        GpuSource::Asleep => "asleep",
        GpuSource::UnknownArchitecture(_) => "unknown-architecture",
        GpuSource::Lines => "lines",
    };
    record.field("source", &source)?;
    match (snapshot.gpu_source, snapshot.architecture) {
        (GpuSource::UnknownArchitecture(major), _) | (_, Some(major)) => {
            record.field("architecture", &major)?
        }
        _ => {}
    }
    record.flag("incomplete", snapshot.incomplete)?;
    record.field("queues", &snapshot.queues.len())?;
    record.count("incidents", snapshot.incidents.len())?;
    record.count("missing_probes", snapshot.missing_probes.into())?;
    record.count("links", links::count(snapshot))?;
    record.count("lacks_threads", snapshot.lacks_threads.into())?;
    record.count("iommu", snapshot.is_behind_iommu.into())?;
    record.end()?;
    (snapshot.incidents.iter()).try_for_each(|it| details::write_incident(out, it))?;

    for queue in snapshot.queues.iter() {
        write_queue(out, queue)?;
        if let Some(details) = &queue.details {
            details::write(out, details)?;
        }
        if let Some(stream) = &queue.stream {
            write_stream(out, stream)?;
        }
        for operation in queue.operations.iter() {
            write_operation(out, operation)?;
        }
        for job in queue.jobs.iter() {
            write_job(out, job)?;
        }
        for fence in queue.awaited.iter() {
            let mut record = Record::new(out, "awaited")?;
            record.fence(fence)?;
            record.end()?;
        }
    }
    links::write(out, snapshot)
}

fn write_queue(out: &mut dyn Write, queue: &Queue) -> fmt::Result {
    let mut record = Record::new(out, "queue")?;
    record.field("id", &queue.id)?;
    record.field("pid", &queue.process.pid)?;
    record.field("process", &queue.process.name)?;
    record.space("space", queue.space)?;
    let health = match queue.health {
        Health::Fine => "fine",
        Health::Error => "error",
        Health::Faulted { .. } => "faulted",
        Health::TimedOut => "timed-out",
        Health::Ended => "ended",
    };
    record.field("health", &health)?;
    if let Health::Faulted { exception } = queue.health {
        record.maybe("exception", exception)?;
    }
    record.maybe("still_ms", queue.progress.still_ms)?;
    record.maybe("age_ms", queue.progress.age_ms)?;
    record.maybe("moving", queue.progress.moving.map(u8::from))?;
    if let Some(reason) = queue.truncated {
        record.field("truncated", &reason)?;
    }
    // A reader can tell by this count that a line was lost.
    let details = queue.details.as_deref().map_or(0, details::count);
    let stream = usize::from(queue.stream.is_some());
    let lists = queue.operations.len() + queue.jobs.len() + queue.awaited.len();
    record.field("records", &(details + stream + lists))?;
    record.end()
}

fn write_stream(out: &mut dyn Write, stream: &Stream) -> fmt::Result {
    let mut record = Record::new(out, "stream")?;
    if let Some(slot) = stream.slot {
        record.field("slot", &slot)?;
    }
    record.hex("size", Some(stream.size.into()))?;
    record.hex("insert", Some(stream.insert))?;
    record.hex("extract", Some(stream.extract))?;
    record.maybe("blocked_reason", stream.blocked_reason)?;
    record.flag("position_known", stream.position_known)?;
    record.end()
}

fn write_operation(out: &mut dyn Write, operation: &Operation) -> fmt::Result {
    let kind = match operation.action {
        Action::Sync(_) => "sync",
        Action::FenceWait { .. } => "fence-wait",
        Action::FenceSignal(_) => "fence-signal",
        Action::ErrorBarrier => "error-barrier",
    };
    let mut record = Record::new(out, kind)?;
    record.flag("started", operation.started)?;
    record.flag("conditional", operation.conditional)?;
    match &operation.action {
        Action::Sync(access) => record.access(access)?,
        Action::FenceWait { fence, members } => {
            record.fence(fence)?;
            record.span("members", *members)?;
        }
        Action::FenceSignal(fence) => record.fence(fence)?,
        Action::ErrorBarrier => {}
    }
    record.end()
}

fn write_job(out: &mut dyn Write, job: &Job) -> fmt::Result {
    let mut record = Record::new(out, "job")?;
    record.field("finished", &job.finished)?;
    if let Some(scheduled) = job.scheduled {
        record.field("scheduled", &scheduled)?;
    }
    record.span("dependencies", job.dependencies)?;
    record.field("operations_end", &job.operations_end)?;
    record.end()
}

impl Record<'_> {
    fn access(&mut self, access: &SyncAccess) -> fmt::Result {
        self.field("op", &access.op.token())?;
        self.field("bits", &access.width.bits())?;
        self.hex("address", access.address)?;
        self.maybe("argument", access.argument)?;
        self.maybe("value", access.live.map(|live| live.value))?;
        if let Some(live) = access.live {
            self.hex("error", Some(live.error.into()))?;
            self.flag("possibly_old", live.possibly_old)?;
        }
        self.flag("inferred", access.inferred)?;
        self.flag("propagates_error", access.propagates_error)?;
        (access.purpose).map_or(Ok(()), |purpose| self.field("purpose", &purpose.token()))
    }
}
