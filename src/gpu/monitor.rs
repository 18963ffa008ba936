// SPDX-License-Identifier: GPL-2.0

//! Connects the driver's events to the work that they call for.

use super::directories::Directories;
use super::watcher::Watcher;
use super::State;
use crate::device::Device;
use crate::kapi::gpu::{Event, Listener, Registration};
use crate::kapi::work::{Urgency, Work, Workqueue};
use kernel::prelude::*;
use kernel::sync::Arc;

#[pin_data]
struct Reactions {
    #[pin]
    directories: Work<Directories>,
    #[pin]
    watcher: Work<Watcher>,
}

impl Listener for Reactions {
    fn notify(&self, event: Event) {
        match event {
            Event::Clients => self.directories.reschedule(0),
            Event::Job => Watcher::wake(&self.watcher),
            // The fault's type is lost when the slot is reused.
            Event::Fault => self.watcher.reschedule(0),
            Event::GroupEnded => Watcher::hurry(&self.watcher),
        }
    }
}

/// Observes the GPU until it is dropped.
pub(crate) struct Monitor {
    _registration: Pin<KBox<Registration<State>>>,
}

impl Monitor {
    pub(crate) fn new(device: &Arc<Device>, read_records: bool) -> Result<Self> {
        let queue = Workqueue::new(c"mali_csf_gpu", Urgency::Background)?;
        let reactions = pin_init!(Reactions {
            directories <- Directories::new(device.clone(), queue.clone()),
            watcher <- Watcher::new(device.clone(), queue),
        });
        let reactions: Arc<Reactions> = Arc::pin_init(reactions, GFP_KERNEL)?;
        let registration = Registration::new(device.gpu.seat.clone(), reactions, read_records)?;
        if !device.gpu.seat.is_taken() {
            pr_info!("no GPU has a driver yet: KCPU queues only\n");
        }
        Ok(Self {
            _registration: registration,
        })
    }
}
