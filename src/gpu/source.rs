// SPDX-License-Identifier: GPL-2.0

//! The GPU as a source of queues, whether or not a driver is bound to it.

use super::backend::{Backend, LockedGpu};
use super::clients::Clients;
use super::notice::Notices;
use super::progress::Samples;
use super::registers::Registers;
use super::submissions::Submissions;
use crate::analysis::capture::isa::{Architecture, UnknownArchitecture};
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{GpuSource, Snapshot};
use crate::device::coverage::Coverage;
use crate::device::deadline::Deadline;
use crate::device::{Device, QueueSource};
use crate::kapi::gpu::{Binding, BindingData, BoundGpu, NoRecords};
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;

/// What we know of a GPU, for as long as its driver is bound.
pub(super) struct GpuState {
    clients: Clients,
    samples: Samples,
    backend: KBox<dyn Backend>,
}

impl BindingData for GpuState {
    fn new(gpu: &mut BoundGpu) -> Result<Self> {
        let backend: KBox<dyn Backend> = match gpu.panthor() {
            #[cfg(panthor_records)]
            Ok(_) => KBox::new(super::panthor::PanthorBackend::new(gpu)?, GFP_KERNEL)?,
            _ => KBox::new(Registers, GFP_KERNEL)?,
        };
        announce(gpu, backend.gpu_id(gpu));
        Ok(Self {
            clients: Clients::default(),
            samples: Samples::default(),
            backend,
        })
    }
}

impl GpuState {
    /// Lends out the backend, and all that it reads.
    fn split<'a>(
        &'a mut self,
        (device, submissions): (&'a Device, &'a Submissions),
        gpu: &'a BoundGpu,
        deadline: Deadline,
    ) -> (&'a mut dyn Backend, LockedGpu<'a>) {
        let locked = LockedGpu {
            device,
            gpu,
            clients: &self.clients,
            samples: &self.samples,
            submissions,
            deadline,
        };
        (&mut *self.backend, locked)
    }
}

fn announce(gpu: &BoundGpu, id: Option<u32>) {
    let name = gpu.name();
    if gpu.is_behind_iommu() {
        pr_warn!("GPU {name} is behind an IOMMU, so its memory cannot be read; boot with iommu.passthrough=1\n");
    }
    let source = match gpu.panthor().err() {
        None => "Panthor's records and the registers",
        Some(NoRecords::Declined) => "the registers alone, as registers_only asks",
        Some(NoRecords::NotBuilt) => {
            "the registers alone: built without Panthor's source, kprobes or the locking it needs"
        }
        Some(NoRecords::OtherDriver) => "the registers alone: the driver is not Panthor",
        Some(NoRecords::OtherBuild) => "the registers alone: built for another Panthor",
        Some(NoRecords::Dead) => {
            return pr_warn!("GPU {name} is dead: its reset failed, and Panthor has given it up\n")
        }
        Some(NoRecords::NoProbes) => "the registers alone: Panthor cannot be probed",
    };
    match id.map(|id| (id, Architecture::from_gpu_id(id))) {
        Some((id, Ok(architecture))) => pr_info!(
            "GPU {name} (id {id:#010x}, architecture {}): queues from {source}\n",
            architecture.major()
        ),
        Some((id, Err(UnknownArchitecture(major)))) => pr_warn!(
            "GPU {name} (id {id:#010x}): architecture {major} is not known, so no queue is shown\n"
        ),
        None => pr_info!("GPU {name} (asleep, so not identified): queues from {source}\n"),
    }
}

/// The device's GPU, if it has one.
pub(crate) struct Gpu {
    pub(super) binding: Arc<Binding<GpuState>>,
    pub(super) submissions: Submissions,
    /// The GPU_ID that was last read, or 0.
    id: Atomic<u32>,
}

impl Gpu {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let gpu = Self {
            binding: Binding::new()?,
            submissions: Submissions::new()?,
            id: Atomic::new(0),
        };
        Ok(Arc::new(gpu, GFP_KERNEL)?)
    }

    /// Runs `work` with the driver kept bound and the clients up to date, unless there is no GPU.
    fn with_lock<T>(
        &self,
        device: &Device,
        deadline: Deadline,
        work: impl FnOnce(&BoundGpu, &mut GpuState) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut guard = deadline.retry(|| self.binding.try_lock())?;
        let Some((gpu, state)) = guard.get() else {
            self.id.store(0, Relaxed);
            return Ok(None);
        };
        (state.backend).update_clients(device, gpu, &mut state.clients, deadline)?;
        work(gpu, state).map(Some)
    }

    /// Returns the pid and the context of each client.
    pub(super) fn contexts(&self, device: &Device) -> Result<List<(u32, u32)>> {
        let contexts = self.with_lock(device, Deadline::patient(), |_, state| {
            let clients = state.clients.list().iter();
            Ok(List::collect(clients.map(|it| (it.pid, it.context)))?)
        });
        Ok(contexts?.unwrap_or_default())
    }

    /// Samples each unfinished queue, and gives `read` the result, the incidents and the time, if
    /// there is a GPU.
    pub(super) fn survey<T>(
        &self,
        device: &Device,
        read: impl FnOnce(&mut Samples, Notices, u64) -> Result<T>,
    ) -> Result<Option<T>> {
        let deadline = Deadline::patient();
        self.with_lock(device, deadline, |gpu, state| {
            let (backend, locked) = state.split((device, &self.submissions), gpu, deadline);
            let (survey, now_ms) = (backend.survey(&locked)?, device.awake_ms());
            state.samples.update(survey, now_ms)?;
            let notices = state.backend.take_notices(gpu, &state.samples)?;
            read(&mut state.samples, notices, now_ms)
        })
    }
}

impl QueueSource for Gpu {
    fn add_queues(&self, device: &Device, coverage: Coverage, snapshot: &mut Snapshot) -> Result {
        let outcome = self.with_lock(device, coverage.deadline, |gpu, state| {
            let (backend, locked) =
                state.split((device, &self.submissions), gpu, coverage.deadline);
            snapshot.is_behind_iommu = gpu.is_behind_iommu();
            let Some(id) = backend.gpu_id(gpu) else {
                snapshot.gpu_source = GpuSource::Asleep;
                return Ok(());
            };
            self.id.store(id, Relaxed);
            match Architecture::from_gpu_id(id) {
                Ok(architecture) => {
                    snapshot.architecture = Some(architecture.major());
                    backend.add_queues(&locked, architecture, coverage, snapshot)
                }
                Err(UnknownArchitecture(major)) => {
                    snapshot.gpu_source = GpuSource::UnknownArchitecture(major);
                    Ok(())
                }
            }
        });
        outcome.map(drop)
    }

    fn gpu_id(&self) -> Option<u32> {
        Some(self.id.load(Relaxed)).filter(|&id| id != 0)
    }
}
