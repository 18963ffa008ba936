// SPDX-License-Identifier: GPL-2.0

//! What all contexts share.

use super::import_watch::ImportWatch;
use crate::device::Device;
use crate::kapi::awake_clock::AwakeClock;
use crate::kapi::work::Workqueue;
use crate::report::Reporter;
use kernel::sync::Arc;

/// The device, its reporter and the workqueues. Each open file and each context has a clone.
#[derive(Clone)]
pub(super) struct Services {
    pub(super) device: Arc<Device>,
    pub(super) reporter: Arc<Reporter>,
    pub(super) clock: Arc<AwakeClock>,
    pub(super) imports: Arc<ImportWatch>,
    /// Resumes queues.
    pub(super) runners: Arc<Workqueue>,
    /// Reports and fails overdue fences, which takes long enough to delay the runners.
    pub(super) timers: Arc<Workqueue>,
}
