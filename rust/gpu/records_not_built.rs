// SPDX-License-Identifier: GPL-2.0

//! Takes the place of `records.rs` in a build without Panthor's source, kretprobes or tracepoints.

use super::event::Listener;
use super::no_records::NoRecords;
use kernel::platform;
use kernel::prelude::*;
use kernel::sync::Arc;

/// There are never any records.
pub enum Panthor {}

/// # Safety
///
/// None is needed. It is `unsafe` to match `records.rs`.
pub(super) unsafe fn find(_: &platform::Device) -> Result<Panthor, NoRecords> {
    Err(NoRecords::NotBuilt)
}

/// # Safety
///
/// None is needed, as above.
#[cfg(CONFIG_TRACEPOINTS)]
pub(super) unsafe fn queued(
    _: *mut crate::kapi::bindings::drm_sched_job,
) -> Option<crate::kapi::queued_job::QueuedJob> {
    None
}

/// Nor is there anything to probe.
pub(super) enum Probes {}

impl Probes {
    pub(super) fn new(_: &Arc<dyn Listener>) -> Result<Self> {
        Err(ENODEV)
    }
}
