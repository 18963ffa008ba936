// SPDX-License-Identifier: GPL-2.0

//! Keeps one directory in debugfs for each Panthor client.

use super::source::Gpu;
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::debugfs::{ContextFiles, ContextsDirectory};
use crate::device::Device;
use crate::kapi::work::{Handler, Work, Workqueue};
use crate::observe::scope::Scope;
use kernel::prelude::*;
use kernel::rbtree::RBTree;
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::{static_lock_class, time::msecs_to_jiffies};

const RETRY_MS: u32 = 1_000;

/// A process and a context.
type Name = (u32, u32);

#[pin_data]
pub(super) struct Directories {
    device: Arc<Device>,
    gpu: Arc<Gpu>,
    parent: ContextsDirectory,
    #[pin]
    shown: Mutex<RBTree<Name, ContextFiles>>,
}

impl Directories {
    pub(super) fn new(
        device: Arc<Device>,
        gpu: Arc<Gpu>,
        parent: ContextsDirectory,
        queue: Arc<Workqueue>,
    ) -> impl PinInit<Work<Self>> {
        let directories = pin_init!(Self {
            device,
            gpu,
            parent,
            shown <- new_mutex!(RBTree::new(), "Directories::shown"),
        });
        Work::new(queue, directories, c"Directories", static_lock_class!())
    }

    fn update(&self) -> Result {
        // The list is copied: files cannot be made or removed under the GPU's lock.
        let mut wanted = self.gpu.contexts(&self.device)?;
        sort_by_key(&mut wanted, |&name| name);

        let mut shown = self.shown.lock();
        let gone = shown
            .keys()
            .filter(|name| wanted.binary_search(name).is_err());
        for name in List::collect(gone.copied())?.iter() {
            shown.remove(name);
        }
        for &name @ (pid, context) in wanted.iter() {
            if shown.get(&name).is_none() {
                let files = self.parent.add(pid, context, Scope::Gpu { context })?;
                shown.try_create_and_insert(name, files, GFP_KERNEL)?;
            }
        }
        Ok(())
    }
}

impl Handler for Directories {
    fn run(this: &Work<Self>) {
        if this.update().is_err() {
            this.schedule(msecs_to_jiffies(RETRY_MS));
        }
    }
}
