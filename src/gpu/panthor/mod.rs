// SPDX-License-Identifier: GPL-2.0

//! The queues in Panthor's records: those of every group, on a firmware slot or not.

mod copier;
mod group;
mod queue;
mod survey;
mod traces;

use super::backend::{Backend, LockedGpu};
use super::clients::{Client, Clients};
use super::progress::Sample;
use crate::analysis::capture::isa::Architecture;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::Snapshot;
use crate::device::coverage::Coverage;
use crate::device::deadline::Deadline;
use crate::device::Device;
use crate::kapi::gpu::BoundGpu;
use crate::kapi::panthor::{JobBuffer, Panthor};
use copier::Workspace;
use kernel::prelude::*;
use traces::TraceCache;

/// The backend for a GPU whose driver is the Panthor that the module was built with.
pub(super) struct PanthorBackend(Workspace);

impl PanthorBackend {
    /// This waits for memory.
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Workspace {
            jobs: JobBuffer::new()?,
            traces: TraceCache::default(),
        }))
    }
}

fn panthor(gpu: &BoundGpu) -> Result<&Panthor> {
    gpu.panthor().map_err(|_| ENODEV)
}

impl Backend for PanthorBackend {
    fn gpu_id(&self, gpu: &BoundGpu) -> Option<u32> {
        gpu.panthor().ok().map(Panthor::gpu_id)
    }

    fn update_clients(
        &mut self,
        device: &Device,
        gpu: &BoundGpu,
        clients: &mut Clients,
        deadline: Deadline,
    ) -> Result {
        let panthor = panthor(gpu)?;
        let files = deadline.retry(|| panthor.try_clients().ok())?;
        let present = List::collect(files.iter().map(|client| Client {
            id: client.id,
            pid: client.pid,
            context: 0,
            has_groups: client.has_groups,
        }))?;
        drop(files);
        clients.update(present, device);
        self.0.traces.forget_all_but(clients);
        Ok(())
    }

    fn survey(&mut self, locked: &LockedGpu<'_>) -> Result<List<Sample>> {
        let samples = survey::survey(locked, panthor(locked.gpu)?)?;
        self.0.traces.forget_finished(&samples);
        Ok(samples)
    }

    fn add_queues(
        &mut self,
        locked: &LockedGpu<'_>,
        architecture: Architecture,
        coverage: Coverage,
        snapshot: &mut Snapshot,
    ) -> Result {
        let panthor = panthor(locked.gpu)?;
        copier::add_queues(
            locked,
            panthor,
            &mut self.0,
            architecture,
            coverage,
            snapshot,
        )
    }
}
