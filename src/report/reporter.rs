// SPDX-License-Identifier: GPL-2.0

//! Writes a report to the kernel log, within the rate limit, and passes it on to devcoredump.
//!
//! This lies on the way to a fence's signal, so nothing here waits for memory.

use super::coredump::{Coredump, FullReport};
use super::limit::RateLimit;
use super::text::LogWriter;
use crate::analysis::collections::list::Shared;
use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::name::Name;
use crate::analysis::snapshot::{Fence, Process, QueueId, Snapshot};
use crate::analysis::text::report::{write_brief_log, write_log, Event, Header, Trigger};
use crate::device::Device;
use crate::kapi::system;
use crate::kapi::work::{Urgency, Work, Workqueue};
use crate::observe::clock::Deadline;
use crate::observe::coverage::Coverage;
use crate::observe::scope::Scope;
use crate::observe::watcher::{Content, Share};
use core::fmt;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// Makes the reports of a device. Their format is called "timeout report", whatever the event.
#[pin_data]
pub(crate) struct Reporter {
    device: Arc<Device>,
    #[pin]
    limit: Work<RateLimit>,
    #[pin]
    coredump: Work<Coredump>,
    /// Held for a whole report, so that two never mix their lines.
    #[pin]
    log: Mutex<LogWriter>,
}

impl Reporter {
    pub(crate) fn new(device: &Arc<Device>) -> Result<Arc<Self>> {
        let queue = Workqueue::new(c"mali_csf_report", Urgency::Background)?;
        let reporter = pin_init!(Self {
            device: device.clone(),
            limit <- RateLimit::new(queue.clone()),
            coredump <- Coredump::new(queue),
            log <- new_mutex!(LogWriter::new(), "Reporter::log"),
        });
        Arc::pin_init(reporter, GFP_KERNEL)
    }

    /// Has full reports appear under `node` in sysfs.
    pub(crate) fn keep_reports_under(&self, node: &kernel::device::Device) {
        self.coredump.set_node(node);
    }

    /// Notes that user space has a copy of the full report, so that the next may replace it.
    pub(crate) fn note_report_saved(&self) {
        Coredump::note_saved(&self.coredump);
    }

    /// Takes a snapshot for reports, unless there is no memory at all.
    pub(crate) fn snapshot(&self, coverage: Coverage<'_>) -> Option<Shared<Snapshot>> {
        let (snapshot, _) = self.device.snapshot(coverage);
        Shared::new(snapshot).ok()
    }

    /// Reports that `queue` of `process` is late with `fence`, which was queued `waited_ms` ago.
    ///
    /// This takes a snapshot, so hold no lock that a source of queues takes.
    pub(crate) fn report_fence_timeout(
        &self,
        queue: QueueId,
        process: Process,
        fence: &Fence,
        waited_ms: u64,
    ) {
        let trigger = Trigger {
            subject: queue.into(),
            process,
            event: Event::FenceOverdue {
                fence: fence.id,
                timeline: fence.timeline,
                waited_ms,
            },
        };
        // The limit is asked first, so that no snapshot is taken for a report that it refuses.
        if !self.admit(Share::Common) {
            return;
        }
        let scope = Scope::around(queue, process.pid);
        let coverage = Coverage::everything(Some(scope), Deadline::urgent(&*self.device));
        let snapshot = self.snapshot(coverage.with_excerpts());
        let analysis = (snapshot.as_ref()).and_then(|snapshot| Analysis::new(snapshot).ok());
        let content = Content {
            snapshot: snapshot.as_ref(),
            analysis: analysis.as_ref(),
            shown: &|queue| scope.has(queue),
        };
        self.report(&trigger, &content);
    }

    /// Asks the rate limit for one report. A refusal is counted, and the log later tells how many.
    pub(crate) fn admit(&self, share: Share) -> bool {
        RateLimit::admit(&self.limit, share)
    }

    /// Reports `trigger`, which [`Self::admit`] has admitted.
    pub(crate) fn report(&self, trigger: &Trigger, content: &Content<'_>) {
        let nothing = Snapshot {
            incomplete: true,
            ..Snapshot::default()
        };
        let snapshot = content.snapshot.map_or(&nothing, |snapshot| snapshot);
        let Content {
            analysis, shown, ..
        } = *content;

        let mut log = self.log.lock();
        let is_brief = self.limit.is_crowded();
        let write = if is_brief { write_brief_log } else { write_log };
        // Writing to a `LineCount` or a `LogWriter` cannot fail, so the results are ignored.
        if is_brief {
            let mut count = LineCount::default();
            let _ = write(&mut count, trigger, snapshot, analysis, shown, Some(&""));
            if !RateLimit::has_room_for(&self.limit, count.0) {
                return;
            }
        }
        let path = content.snapshot.and_then(|snapshot| {
            let report = FullReport {
                header: header(&self.device),
                trigger: *trigger,
                snapshot: snapshot.clone(),
            };
            Coredump::submit(&self.coredump, report)
        });
        let path = path.as_ref().map(|path| path as &dyn fmt::Display);
        let _ = write(&mut *log, trigger, snapshot, analysis, shown, path);
        RateLimit::charge(&self.limit, log.take_line_count());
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
pub(crate) fn header(device: &Device) -> Header<'static> {
    Header {
        kernel: Name::new(system::release().to_bytes()),
        gpu_id: device.gpu_id(),
        utc: system::utc_now(),
        uptime_ms: system::uptime_ms(),
        trigger: None,
    }
}
