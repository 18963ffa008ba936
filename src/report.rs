// SPDX-License-Identifier: GPL-2.0

//! Reporting a timeout: briefly in the kernel log, and in full through devcoredump.
//!
//! This lies on the way to a fence's signal, so nothing here waits for memory.

mod keeper;
mod limit;

use crate::analysis::name::Name;
use crate::analysis::report::{write_log, Header, Trigger};
use crate::analysis::snapshot::Snapshot;
use crate::analysis::verdict::Analysis;
use crate::kapi::system;
use crate::kapi::work::{Urgency, Work, Workqueue};
use crate::scope::Scope;
use crate::text::LogWriter;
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

impl Permit<'_> {
    /// Reports `trigger`, with whatever `evidence` there was memory for.
    pub(crate) fn report(
        self,
        trigger: &Trigger,
        evidence: Option<Arc<Snapshot>>,
        gpu_id: Option<u32>,
    ) {
        let Self(reporter) = self;
        let nothing = Snapshot {
            incomplete: true,
            ..Snapshot::default()
        };
        let snapshot = evidence.as_deref().unwrap_or(&nothing);
        let analysis = Analysis::new(snapshot).ok();
        let scope = Scope::around(trigger.queue, trigger.process.pid);

        let mut log = reporter.log.lock();
        if !reporter.limit.confirm() {
            return;
        }
        let path = evidence.clone().and_then(|snapshot| {
            let failure = Failure {
                header: header(gpu_id),
                trigger: *trigger,
                snapshot,
            };
            Keeper::keep(&reporter.keeper, failure)
        });
        let path = path.as_ref().map(|path| path as &dyn core::fmt::Display);
        let shown = |queue: &_| scope.has(queue);
        // The log takes everything that it is given.
        let _ = write_log(
            &mut *log,
            trigger,
            snapshot,
            analysis.as_ref(),
            &shown,
            path,
        );
        reporter.limit.charge(log.take_line_count());
    }
}

/// Describes this system at this moment.
pub(crate) fn header(gpu_id: Option<u32>) -> Header<'static> {
    Header {
        kernel: Name::new(system::release().to_bytes()),
        gpu_id,
        unix_time: system::unix_time(),
        uptime_ms: system::uptime_ms(),
        trigger: None,
    }
}
