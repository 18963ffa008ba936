// SPDX-License-Identifier: GPL-2.0

//! The full report's way to devcoredump, which waits for memory and so needs work of its own.

use crate::analysis::list::List;
use crate::analysis::report::{write_full, Header};
use crate::analysis::snapshot::Snapshot;
use crate::analysis::verdict::Analysis;
use crate::kapi::devcoredump;
use crate::kapi::work::{Handler, Work, Workqueue};
use core::fmt::{self, Write};
use kernel::device::Device;
use kernel::prelude::*;
use kernel::static_lock_class;
use kernel::sync::{aref::ARef, new_mutex, Arc, Mutex, SetOnce};

const PATH: &str = "/sys/class/misc/mali0/devcoredump/data";

struct Text(List<u8>);

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend(text.bytes()).map_err(|_| fmt::Error)
    }
}

#[pin_data]
pub(super) struct Keeper {
    node: SetOnce<ARef<Device>>,
    #[pin]
    waiting: Mutex<Option<Text>>,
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

    /// Sends a full report on its way, and returns where the first that is not yet collected is.
    pub(super) fn keep(
        this: &Work<Self>,
        header: &Header<'_>,
        snapshot: &Snapshot,
        analysis: Option<&Analysis<'_>>,
    ) -> Option<&'static str> {
        this.node.as_ref().filter(|_| devcoredump::AVAILABLE)?;
        let mut waiting = this.waiting.lock();
        if waiting.is_none() {
            let mut text = Text(List::new());
            write_full(&mut text, header, snapshot, analysis).ok()?;
            *waiting = Some(text);
            this.schedule(0);
        }
        Some(PATH)
    }
}

impl Handler for Keeper {
    fn run(this: &Work<Self>) {
        let waiting = this.waiting.lock().take();
        if let Some((node, text)) = this.node.as_ref().zip(waiting) {
            if devcoredump::offer(node, &text.0).is_err() {
                pr_warn!("no memory to keep the full report\n");
            }
        }
    }
}
