// SPDX-License-Identifier: GPL-2.0

//! Hands the full report to devcoredump.
//!
//! Formatting it is slow and waits for memory, so a work item does that, and no fence waits for it.
//!
//! devcoredump keeps one report at a time, and drops later ones. That suits a person, who wants the
//! first failure. A service that saves them all says when it has one, and then gets the next.

use super::text;
use crate::analysis::collections::list::Shared;
use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::Snapshot;
use crate::analysis::text::report::{write_full, Header, Trigger};
use crate::kapi::devcoredump;
use crate::kapi::work::{Handler, Work, Workqueue};
use core::fmt::{self, Write};
use kernel::device::Device;
use kernel::prelude::*;
use kernel::sync::{aref::ARef, new_mutex, Arc, Mutex, SetOnce};
use kernel::{static_lock_class, time::msecs_to_jiffies};

const PATH: &str = "/sys/class/misc/mali0/devcoredump/data";

/// Nobody is charged for a kept report, so a client must not be able to make it large.
const MOST_BYTES: usize = 16 << 20;

/// How many reports can wait for the saver. Each holds a snapshot.
const MOST_WAITING: usize = 4;

/// A saver that takes longer over one report counts as gone.
const PATIENCE_MS: u32 = 20_000;

const CUT: &str = "note: This report is cut short. mali0/report in debugfs has no such limit.\n";

/// Passes text on, until the first line that ends beyond [`MOST_BYTES`].
struct Truncating<'a> {
    out: &'a mut dyn Write,
    written: usize,
    is_cut: bool,
}

impl Write for Truncating<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.out.write_str(text)?;
        self.written = self.written.saturating_add(text.len());
        self.is_cut = self.written > MOST_BYTES && text.ends_with('\n');
        (!self.is_cut).then_some(()).ok_or(fmt::Error)
    }
}

/// All that goes into a full report.
pub(super) struct FullReport {
    pub(super) header: Header<'static>,
    pub(super) trigger: Trigger,
    pub(super) snapshot: Shared<Snapshot>,
}

impl FullReport {
    fn offer(&self, node: &Device, make_room: impl FnOnce()) -> Result {
        let header = Header {
            trigger: Some(&self.trigger),
            ..self.header
        };
        let analysis = Analysis::new(&self.snapshot).ok();
        let text = text::collect(|out| {
            let mut truncating = Truncating {
                out,
                written: 0,
                is_cut: false,
            };
            match write_full(&mut truncating, &header, &self.snapshot, analysis.as_ref()) {
                Err(_) if truncating.is_cut => truncating.out.write_str(CUT),
                result => result,
            }
        })?;
        make_room();
        devcoredump::offer(node, &text)
    }
}

/// What is known of the service that saves reports.
#[derive(Clone, Copy, Default, PartialEq)]
enum Saver {
    #[default]
    Absent,
    /// The service has a copy of whatever devcoredump shows.
    Idle,
    /// The service has been handed a report, and has [`PATIENCE_MS`] to answer.
    Busy,
}

#[derive(Default)]
struct Backlog {
    saver: Saver,
    /// The oldest report comes first, and the empty places last.
    reports: [Option<FullReport>; MOST_WAITING],
}

impl Backlog {
    fn pop(&mut self) -> Option<FullReport> {
        let oldest = self.reports[0].take();
        self.reports.rotate_left(1);
        oldest
    }
}

#[pin_data]
pub(super) struct Coredump {
    node: SetOnce<ARef<Device>>,
    #[pin]
    backlog: Mutex<Backlog>,
}

impl Coredump {
    pub(super) fn new(queue: Arc<Workqueue>) -> impl PinInit<Work<Self>> {
        let coredump = pin_init!(Self {
            node: SetOnce::new(),
            backlog <- new_mutex!(Backlog::default(), "Coredump::backlog"),
        });
        Work::new(queue, coredump, c"Coredump", static_lock_class!())
    }

    pub(super) fn set_node(&self, node: &Device) {
        self.node.populate(node.into());
    }

    /// Queues `report`, and returns the path at which devcoredump will show it. Without a saver, an
    /// earlier report that nobody has collected wins.
    pub(super) fn submit(this: &Work<Self>, report: FullReport) -> Option<&'static str> {
        this.node.as_ref().filter(|_| devcoredump::AVAILABLE)?;
        let mut backlog = this.backlog.lock();
        if backlog.saver == Saver::Absent {
            backlog.reports[0].get_or_insert(report);
        } else {
            *backlog.reports.iter_mut().find(|place| place.is_none())? = Some(report);
        }
        this.schedule(0);
        Some(PATH)
    }

    pub(super) fn note_saved(this: &Work<Self>) {
        let mut backlog = this.backlog.lock();
        backlog.saver = Saver::Idle;
        this.reschedule(0);
    }
}

impl Handler for Coredump {
    fn run(this: &Work<Self>) {
        let mut backlog = this.backlog.lock();
        let report = backlog.pop();
        if backlog.saver != Saver::Idle {
            *backlog = Backlog::default();
        }
        drop(backlog);

        let Some((node, report)) = this.node.as_ref().zip(report) else {
            return;
        };
        // The old report is withdrawn only once the new text is ready. Otherwise the saver's late
        // answer about the old report could be taken for an answer about the new one.
        let make_room = || {
            if this.backlog.lock().saver == Saver::Idle {
                devcoredump::withdraw(node);
                let mut backlog = this.backlog.lock();
                backlog.saver = Saver::Busy;
                this.reschedule(msecs_to_jiffies(PATIENCE_MS));
            }
        };
        if report.offer(node, make_room).is_err() {
            pr_warn!("no memory to keep the full report\n");
            // The saver has been told of nothing, so it will not answer.
            let mut backlog = this.backlog.lock();
            if backlog.saver == Saver::Busy {
                backlog.saver = Saver::Idle;
            }
            this.reschedule(0);
        }
    }
}
