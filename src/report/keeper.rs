// SPDX-License-Identifier: GPL-2.0

//! The full report's way to devcoredump. It is long and waits for memory, so no fence waits for it.

use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::Snapshot;
use crate::analysis::text::report::{write_full, Header, Trigger};
use crate::kapi::devcoredump;
use crate::kapi::work::{Handler, Work, Workqueue};
use crate::text;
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
struct Bounded<'a> {
    out: &'a mut dyn Write,
    written: usize,
    is_cut: bool,
}

impl Write for Bounded<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.out.write_str(text)?;
        self.written = self.written.saturating_add(text.len());
        self.is_cut = self.written > MOST_BYTES && text.ends_with('\n');
        (!self.is_cut).then_some(()).ok_or(fmt::Error)
    }
}

/// All that goes into a full report.
pub(super) struct Failure {
    pub(super) header: Header<'static>,
    pub(super) trigger: Trigger,
    pub(super) snapshot: Arc<Snapshot>,
}

impl Failure {
    fn offer(&self, node: &Device) -> Result {
        let header = Header {
            trigger: Some(&self.trigger),
            ..self.header
        };
        let analysis = Analysis::new(&self.snapshot).ok();
        let text = text::collect(|out| {
            let mut bounded = Bounded {
                out,
                written: 0,
                is_cut: false,
            };
            match write_full(&mut bounded, &header, &self.snapshot, analysis.as_ref()) {
                Err(_) if bounded.is_cut => bounded.out.write_str(CUT),
                result => result,
            }
        })?;
        devcoredump::offer(node, &text)
    }
}

#[pin_data]
pub(super) struct Keeper {
    node: SetOnce<ARef<Device>>,
    #[pin]
    waiting: Mutex<Option<Failure>>,
}

impl Keeper {
    pub(super) fn new(queue: Arc<Workqueue>) -> impl PinInit<Work<Self>> {
        let keeper = pin_init!(Self {
            node: SetOnce::new(),
            waiting <- new_mutex!(None, "Keeper::waiting"),
        });
        Work::new(queue, keeper, c"Keeper", static_lock_class!())
    }

    pub(super) fn set_node(&self, node: &Device) {
        self.node.populate(node.into());
    }

    /// Sends `failure` on its way, and returns where the first that is not yet collected is.
    pub(super) fn keep(this: &Work<Self>, failure: Failure) -> Option<&'static str> {
        this.node.as_ref().filter(|_| devcoredump::AVAILABLE)?;
        (*this.waiting.lock()).get_or_insert(failure);
        this.schedule(0);
        Some(PATH)
    }
}

impl Handler for Keeper {
    fn run(this: &Work<Self>) {
        let waiting = this.waiting.lock().take();
        if let Some((node, failure)) = this.node.as_ref().zip(waiting) {
            if failure.offer(node).is_err() {
                pr_warn!("no memory to keep the full report\n");
            }
        }
    }
}
