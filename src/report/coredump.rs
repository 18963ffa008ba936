// SPDX-License-Identifier: GPL-2.0

//! Hands the full report to devcoredump.
//!
//! Formatting it is slow and waits for memory, so a work item does that, and no fence waits for it.

use super::text;
use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::Snapshot;
use crate::analysis::text::report::{write_full, Header, Trigger};
use crate::kapi::devcoredump;
use crate::kapi::work::{Handler, Work, Workqueue};
use core::fmt::{self, Write};
use kernel::device::Device;
use kernel::prelude::*;
use kernel::static_lock_class;
use kernel::sync::{aref::ARef, new_mutex, Arc, Mutex, SetOnce};

const PATH: &str = "/sys/class/misc/mali0/devcoredump/data";

/// Nobody is charged for a kept report, so a client must not be able to make it large.
const MOST_BYTES: usize = 16 << 20;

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
    pub(super) snapshot: Arc<Snapshot>,
}

impl FullReport {
    fn offer(&self, node: &Device) -> Result {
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
        devcoredump::offer(node, &text)
    }
}

#[pin_data]
pub(super) struct Coredump {
    node: SetOnce<ARef<Device>>,
    #[pin]
    pending: Mutex<Option<FullReport>>,
}

impl Coredump {
    pub(super) fn new(queue: Arc<Workqueue>) -> impl PinInit<Work<Self>> {
        let coredump = pin_init!(Self {
            node: SetOnce::new(),
            pending <- new_mutex!(None, "Coredump::pending"),
        });
        Work::new(queue, coredump, c"Coredump", static_lock_class!())
    }

    pub(super) fn set_node(&self, node: &Device) {
        self.node.populate(node.into());
    }

    /// Queues `report`, and returns the path at which devcoredump will show it. As there, an
    /// earlier report that nobody has collected wins.
    pub(super) fn submit(this: &Work<Self>, report: FullReport) -> Option<&'static str> {
        this.node.as_ref().filter(|_| devcoredump::AVAILABLE)?;
        (*this.pending.lock()).get_or_insert(report);
        this.schedule(0);
        Some(PATH)
    }
}

impl Handler for Coredump {
    fn run(this: &Work<Self>) {
        let pending = this.pending.lock().take();
        if let Some((node, report)) = this.node.as_ref().zip(pending) {
            if report.offer(node).is_err() {
                pr_warn!("no memory to keep the full report\n");
            }
        }
    }
}
