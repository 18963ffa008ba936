// SPDX-License-Identifier: GPL-2.0

//! What the two ways of reading a GPU's queues have in common.

use super::clients::Clients;
use super::notice::Notices;
use super::progress::{Sample, Samples};
use super::submissions::Submissions;
use crate::analysis::capture::isa::Architecture;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::Snapshot;
use crate::device::coverage::Coverage;
use crate::device::deadline::Deadline;
use crate::device::Device;
use crate::kapi::gpu::BoundGpu;
use kernel::prelude::*;

/// A way to read a GPU's queues. It is chosen when the driver is bound, and lasts as long.
///
/// A fence's signal may wait for any of these methods, so none may wait for memory.
pub(super) trait Backend: Send {
    /// Returns the GPU_ID register, unless that would mean waking the GPU.
    fn gpu_id(&self, gpu: &BoundGpu) -> Option<u32>;

    /// Brings `clients` up to date.
    fn update_clients(
        &mut self,
        device: &Device,
        gpu: &BoundGpu,
        clients: &mut Clients,
        deadline: Deadline,
    ) -> Result;

    /// Returns where each unfinished queue stands, without walking any.
    fn survey(&mut self, locked: &LockedGpu<'_>) -> Result<List<Sample>>;

    /// Tells of the incidents, given the `samples` of a survey just taken.
    fn take_notices(&mut self, _gpu: &BoundGpu, _samples: &Samples) -> Result<Notices> {
        Ok(Notices::default())
    }

    /// Adds the unfinished queues in `coverage` to `snapshot`. On an error, some are missing.
    fn add_queues(
        &mut self,
        locked: &LockedGpu<'_>,
        architecture: Architecture,
        coverage: Coverage,
        snapshot: &mut Snapshot,
    ) -> Result;
}

/// The GPU and what is known of it, under the lock that keeps its driver bound.
pub(super) struct LockedGpu<'a> {
    pub(super) device: &'a Device,
    pub(super) gpu: &'a BoundGpu,
    pub(super) clients: &'a Clients,
    pub(super) samples: &'a Samples,
    pub(super) submissions: &'a Submissions,
    /// When to stop trying the driver's locks.
    pub(super) deadline: Deadline,
}
