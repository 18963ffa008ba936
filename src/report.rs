// SPDX-License-Identifier: GPL-2.0

//! Reporting a timeout: briefly in the kernel log, and in full through devcoredump.
//!
//! This lies on the way to a fence's signal, so nothing here waits for memory.

mod keeper;
mod limit;

use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::name::Name;
use crate::analysis::snapshot::{Selection, Snapshot};
use crate::analysis::text::report::{write_brief_log, write_log, Header, Trigger};
use crate::kapi::system;
use crate::kapi::work::{Urgency, Work, Workqueue};
use crate::scope::Scope;
use crate::text::LogWriter;
use core::fmt;
use keeper::{Failure, Keeper};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};
use limit::RateLimit;

/// The way to the log and to devcoredump.
#[pin_data]
pub(crate) struct Reporter {
    #[pin]
    limit: Work<RateLimit>,
    #[pin]
    keeper: Work<Keeper>,
    /// Held for a whole report, so that two never mix their lines.
    #[pin]
    log: Mutex<LogWriter>,
}

impl Reporter {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        pin_init::pin_init_scope(|| {
            let queue = Workqueue::new(c"mali_csf_report", Urgency::Background)?;
            Ok(try_pin_init!(Self {
                limit <- RateLimit::new(queue.clone()),
                keeper <- Keeper::new(queue),
                log <- new_mutex!(LogWriter::new(), "Reporter::log"),
            }))
        })
    }

    /// Has full reports appear under `node` in sysfs.
    pub(crate) fn keep_reports_under(&self, node: &kernel::device::Device) {
        self.keeper.set_node(node);
    }

    /// Allows one report, unless the log has had its share; then counts it as left out.
    pub(crate) fn permit(&self) -> Option<Permit<'_>> {
        RateLimit::admit(&self.limit).then_some(Permit(self))
    }
}

/// Leave to make one report.
pub(crate) struct Permit<'a>(&'a Reporter);

/// What a report tells.
pub(crate) struct Content<'a> {
    /// The state of the device, if there was memory for it.
    pub(crate) evidence: Option<&'a Arc<Snapshot>>,
    /// Its verdicts, if there was memory for them.
    pub(crate) analysis: Option<&'a Analysis<'a>>,
    /// The queues that the log shows.
    pub(crate) shown: Selection<'a>,
}

impl Permit<'_> {
    /// Reports `trigger` with all queues of its context, as far as there is `evidence`.
    pub(crate) fn report_context(
        self,
        trigger: &Trigger,
        evidence: Option<&Arc<Snapshot>>,
        gpu_id: Option<u32>,
    ) {
        let analysis = evidence.and_then(|snapshot| Analysis::new(snapshot).ok());
        let scope = Scope::around(trigger.queue, trigger.process.pid);
        let content = Content {
            evidence,
            analysis: analysis.as_ref(),
            shown: &|queue| scope.has(queue),
        };
        self.report(trigger, &content, gpu_id);
    }

    /// Reports `trigger`.
    pub(crate) fn report(self, trigger: &Trigger, content: &Content<'_>, gpu_id: Option<u32>) {
        let Self(reporter) = self;
        let nothing = Snapshot {
            incomplete: true,
            ..Snapshot::default()
        };
        let snapshot = content.evidence.map_or(&nothing, |snapshot| snapshot);
        let Content {
            analysis, shown, ..
        } = *content;

        let mut log = reporter.log.lock();
        let is_brief = reporter.limit.is_crowded();
        let write = if is_brief { write_brief_log } else { write_log };
        // Neither the count nor the log refuses anything that it is given.
        if is_brief {
            let mut count = LineCount::default();
            let _ = write(&mut count, trigger, snapshot, analysis, shown, Some(&""));
            if !reporter.limit.has_room_for(count.0) {
                return;
            }
        }
        let path = content.evidence.and_then(|snapshot| {
            let failure = Failure {
                header: header(gpu_id),
                trigger: *trigger,
                snapshot: snapshot.clone(),
            };
            Keeper::keep(&reporter.keeper, failure)
        });
        let path = path.as_ref().map(|path| path as &dyn fmt::Display);
        let _ = write(&mut *log, trigger, snapshot, analysis, shown, path);
        reporter.limit.charge(log.take_line_count());
    }
}

#[derive(Default)]
struct LineCount(u32);

impl fmt::Write for LineCount {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0 = self.0.saturating_add(text.matches('\n').count() as u32);
        Ok(())
    }
}

/// Describes this system at this moment.
pub(crate) fn header(gpu_id: Option<u32>) -> Header<'static> {
    Header {
        kernel: Name::new(system::release().to_bytes()),
        gpu_id,
        utc: system::utc_now(),
        uptime_ms: system::uptime_ms(),
        trigger: None,
    }
}
