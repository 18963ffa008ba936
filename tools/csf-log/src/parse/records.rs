// SPDX-License-Identifier: GPL-2.0

//! The records at the end of a full report, which give back the module's snapshot.

use super::error::{not, too_many, Error, Parsed};
use super::fields::{fence_id, flag, pair, Fields};
use super::words::{decimal, hex, one_of, queue_id, truncation};
use super::{details, links};
use crate::limits::{
    trim, weight, DETAILS_RECORDS, EXCERPT_RECORDS, FENCE_RECORDS, INCIDENTS, LINK_RECORDS, QUEUES,
    RECORDS,
};
use csf_core::collections::list::Boxed;
use csf_core::snapshot::incident::QueueDetails;
use csf_core::snapshot::*;

/// The records so far.
#[derive(Default)]
pub(crate) struct Records {
    snapshot: Snapshot,
    /// How many queues the device's record has announced.
    queues: Option<usize>,
    /// How many records the last queue still lacks.
    due: usize,
    /// The report is in the stored form that has a queue's record for each root that is no queue.
    has_stand_ins: bool,
    /// How many incidents the device's record has announced.
    incidents: usize,
    /// How many of the links that it has announced are still to come.
    links_due: usize,
    count: usize,
    /// The fences that spans name. They could overlap, and so multiply the work.
    spanned: usize,
    damaged: bool,
}

impl Records {
    /// Takes a line that starts with `csf.`.
    pub(crate) fn add(&mut self, line: &str) -> Parsed<()> {
        let result = self.parse(line);
        self.damaged |= result.is_err();
        result
    }

    /// Returns the snapshot, if no record of it is missing.
    pub(crate) fn finish(mut self) -> Option<Snapshot> {
        let whole = self.queues == Some(self.snapshot.queues.len())
            && self.incidents == self.snapshot.incidents.len()
            && (self.due, self.links_due) == (0, 0);
        if self.has_stand_ins {
            remove_stand_ins(&mut self.snapshot);
        }
        links::sort(&mut self.snapshot);
        (whole && !self.damaged).then_some(self.snapshot)
    }

    fn parse(&mut self, line: &str) -> Parsed<()> {
        let Some((kind, fields)) = line.strip_suffix(" ;").map(|line| {
            let (kind, fields) = line.split_once(' ').unwrap_or((line, ""));
            (kind, Fields(fields))
        }) else {
            return not("", "the record's \" ;\"");
        };
        match kind {
            "csf.device" => self.device(fields),
            "csf.queue" => self.queue(fields),
            "csf.stream" => {
                self.count_for_queue(1, Span::default())?.stream = Some(fields.stream()?);
                Ok(())
            }
            "csf.sync" => self.operation(fields, Action::Sync(fields.access()?)),
            "csf.fence-wait" => {
                let (fence, members) = (Boxed::new(fields.fence()?)?, fields.span("members")?);
                self.operation(fields, Action::FenceWait { fence, members })
            }
            "csf.fence-signal" => {
                self.operation(fields, Action::FenceSignal(Boxed::new(fields.fence()?)?))
            }
            "csf.error-barrier" => self.operation(fields, Action::ErrorBarrier),
            "csf.job" => {
                let job = fields.job()?;
                Ok(self.count_for_queue(1, job.dependencies)?.jobs.push(job)?)
            }
            "csf.awaited" => {
                let queue = self.count_for_queue(FENCE_RECORDS, Span::default())?;
                Ok(queue.awaited.push(fields.fence()?)?)
            }
            "csf.incident" if self.snapshot.incidents.len() == INCIDENTS => {
                too_many(INCIDENTS, "incidents")
            }
            "csf.incident" => Ok(self.snapshot.incidents.push(details::incident(fields)?)?),
            "csf.close-up" => {
                let details = Boxed::new(details::details(fields)?)?;
                *self.count_for_details(DETAILS_RECORDS)? = Some(details);
                Ok(())
            }
            "csf.work" => {
                let details = self.count_for_details(0)?.as_mut();
                details.ok_or(Error::NoQueueRecord)?.work = Some(details::work(fields)?);
                Ok(())
            }
            "csf.excerpt" => {
                let details = self.count_for_details(EXCERPT_RECORDS)?.as_mut();
                details.ok_or(Error::NoQueueRecord)?.excerpt = Some(details::excerpt(fields)?);
                Ok(())
            }
            // Later modules may add kinds. The counts show if this is a damaged one of ours.
            _ => links::parser(kind).map_or(Ok(()), |parser| self.link(parser, fields)),
        }
    }

    fn link(&mut self, parser: links::Parser, fields: Fields<'_>) -> Parsed<()> {
        self.count += LINK_RECORDS;
        if self.count > RECORDS {
            return too_many(RECORDS, "records");
        }
        self.damaged |= self.links_due == 0;
        self.links_due = self.links_due.saturating_sub(1);
        parser(&mut self.snapshot, fields)
    }

    fn device(&mut self, fields: Fields<'_>) -> Parsed<()> {
        self.snapshot.gpu_source = match fields.get("source")? {
            "none" => GpuSource::NoGpu,
            "panthor" => GpuSource::Panthor,
            "registers" => GpuSource::Registers,
            "asleep" => GpuSource::Asleep,
            "lines" => GpuSource::Lines,
            "unknown-architecture" => {
                GpuSource::UnknownArchitecture(decimal(fields.get("architecture")?)?)
            }
            other => return not(other, "a source of GPU queues"),
        };
        self.snapshot.incomplete = fields.flag("incomplete")?;
        if !matches!(self.snapshot.gpu_source, GpuSource::UnknownArchitecture(_)) {
            self.snapshot.architecture = fields.optional("architecture", decimal)?;
        }
        self.snapshot.missing_probes = fields.optional("missing_probes", decimal)?.unwrap_or(0);
        self.incidents = fields.optional("incidents", decimal)?.unwrap_or(0);
        self.links_due = fields.optional("links", decimal)?.unwrap_or(0);
        self.snapshot.lacks_threads = fields.optional("lacks_threads", flag)? == Some(true);
        self.snapshot.is_behind_iommu = fields.optional("iommu", flag)? == Some(true);
        let earlier = self.queues.replace(decimal(fields.get("queues")?)?);
        self.damaged |= earlier.is_some();
        Ok(())
    }

    fn queue(&mut self, fields: Fields<'_>) -> Parsed<()> {
        if self.snapshot.queues.len() == QUEUES {
            return too_many(QUEUES, "queues");
        }
        self.snapshot.queues.last_mut().map_or(Ok(()), trim)?;
        self.damaged |= self.due != 0;
        // Stored reports may count the records of a queue's details apart from its others.
        let details = fields.optional("close_up", decimal::<usize>)?;
        self.has_stand_ins |= details.is_some();
        self.due = details
            .unwrap_or(0)
            .saturating_add(decimal(fields.get("records")?)?);
        Ok(self.snapshot.queues.push(fields.queue()?)?)
    }

    /// Counts a record that names the fences of `span`, and returns the queue that it belongs to.
    fn count_for_queue(&mut self, weight: usize, span: Span) -> Parsed<&mut Queue> {
        self.count += weight;
        self.spanned = self.spanned.saturating_add(span.len as usize);
        if self.count.max(self.spanned) > RECORDS {
            return too_many(RECORDS, "records");
        }
        self.damaged |= self.due == 0;
        self.due = self.due.saturating_sub(1);
        let queue = self.snapshot.queues.last_mut();
        queue.ok_or(Error::NoQueueRecord)
    }

    /// Counts a record of the last queue's close-up, and returns that.
    fn count_for_details(&mut self, weight: usize) -> Parsed<&mut Option<Boxed<QueueDetails>>> {
        Ok(&mut self.count_for_queue(weight, Span::default())?.details)
    }

    fn operation(&mut self, fields: Fields<'_>, action: Action) -> Parsed<()> {
        let operation = Operation {
            started: fields.flag("started")?,
            conditional: fields.flag("conditional")?,
            action,
        };
        let span = match operation.action {
            Action::FenceWait { members, .. } => members,
            _ => Span::default(),
        };
        let queue = self.count_for_queue(weight(&operation.action), span)?;
        Ok(queue.operations.push(operation)?)
    }
}

/// Takes out the queues that stand for the GPU or an unknown process, since the analysis finds those
/// roots in the incidents. An incident that not even such a queue names was no part of the verdicts.
fn remove_stand_ins(snapshot: &mut Snapshot) {
    let Snapshot {
        queues, incidents, ..
    } = snapshot;
    incidents.retain(|incident| {
        queues
            .iter()
            .any(|queue| queue.incident() == Some(incident.id))
    });
    queues.retain(|queue| {
        queue.id.group() != Some((0, 0)) || queue.stream.is_some() || queue.is_unfinished()
    });
}

impl Fields<'_> {
    fn span(self, key: &str) -> Parsed<Span> {
        let (start, len) = pair(self.get(key)?, '+', "start+count")?;
        Ok(Span {
            start: decimal(start)?,
            len: decimal(len)?,
        })
    }

    fn queue(self) -> Parsed<Queue> {
        let (process, space) = (self.process()?, self.space("space")?);
        let health = match self.get("health")? {
            "fine" => Health::Fine,
            "error" => Health::Error,
            "faulted" => Health::Faulted {
                exception: self.maybe("exception", decimal)?,
            },
            "timed-out" => Health::TimedOut,
            "ended" => Health::Ended,
            other => return not(other, "a queue's health"),
        };
        Ok(Queue {
            health,
            progress: Progress {
                still_ms: self.maybe("still_ms", decimal)?,
                age_ms: self.maybe("age_ms", decimal)?,
                moving: self.maybe("moving", flag)?,
            },
            truncated: self.optional("truncated", truncation)?,
            ..Queue::new(queue_id(self.get("id")?)?, process, space)
        })
    }

    fn stream(self) -> Parsed<Stream> {
        Ok(Stream {
            slot: self.optional("slot", decimal)?,
            size: hex(self.get("size")?)?,
            insert: hex(self.get("insert")?)?,
            extract: hex(self.get("extract")?)?,
            blocked_reason: self.maybe("blocked_reason", decimal)?,
            position_known: self.flag("position_known")?,
        })
    }

    fn access(self) -> Parsed<SyncAccess> {
        let live = match self.maybe("value", decimal)? {
            Some(value) => Some(LiveValue {
                value,
                error: hex(self.get("error")?)?,
                possibly_old: self.flag("possibly_old")?,
            }),
            None => None,
        };
        let purpose = self.find("purpose");
        let widths = [("32", Width::Bits32), ("64", Width::Bits64)];
        Ok(SyncAccess {
            op: one_of(self.get("op")?, &SyncOp::ALL.map(|op| (op.token(), op)))?,
            width: one_of(self.get("bits")?, &widths)?,
            address: self.maybe("address", hex)?,
            argument: self.maybe("argument", decimal)?,
            live,
            inferred: self.flag("inferred")?,
            propagates_error: self.flag("propagates_error")?,
            // One that a later module has added is as good as none.
            purpose: (Purpose::ALL.into_iter()).find(|known| purpose == Some(known.token())),
        })
    }

    fn job(self) -> Parsed<Job> {
        Ok(Job {
            finished: fence_id(self.get("finished")?)?,
            scheduled: self.optional("scheduled", fence_id)?,
            dependencies: self.span("dependencies")?,
            operations_end: decimal(self.get("operations_end")?)?,
        })
    }
}
