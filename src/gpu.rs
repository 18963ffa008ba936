// SPDX-License-Identifier: GPL-2.0

//! The GPU's queues, from Panthor's records or from the registers alone.

#![cfg_attr(not(panthor_records), allow(dead_code))]

mod access;
mod budget;
mod clients;
#[cfg(panthor_records)]
mod copier;
mod directories;
#[cfg(panthor_records)]
mod draft;
#[cfg(panthor_records)]
mod group;
mod monitor;
mod progress;
#[cfg(panthor_records)]
mod records;
mod slots;
#[cfg(panthor_records)]
mod traces;
mod watcher;

pub(crate) use monitor::Monitor;

use crate::analysis::capture::firmware;
use crate::analysis::capture::isa::{Architecture, UnknownArchitecture};
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::{GpuSource, Snapshot};
use crate::coverage::Coverage;
use crate::deadline::Deadline;
use crate::device::Device;
use crate::kapi::gpu::{Bound, Companion, NoRecords, Seat};
use clients::Clients;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;
use progress::{Mark, Marks};

/// What we know of a GPU, for as long as its driver is bound.
struct State {
    clients: Clients,
    marks: Marks,
    #[cfg(panthor_records)]
    jobs: crate::kapi::panthor::Jobs,
    #[cfg(panthor_records)]
    traces: traces::KeptTraces,
}

impl Companion for State {
    fn new(gpu: &Bound) -> Result<Self> {
        let state = Self {
            clients: Clients::default(),
            marks: Marks::default(),
            #[cfg(panthor_records)]
            jobs: crate::kapi::panthor::Jobs::new()?,
            #[cfg(panthor_records)]
            traces: Default::default(),
        };
        announce(gpu);
        Ok(state)
    }
}

fn announce(gpu: &Bound) {
    let name = gpu.name();
    let source = match gpu.panthor().err() {
        None => "Panthor's records and the registers",
        Some(NoRecords::Declined) => "the registers alone, as registers_only asks",
        Some(NoRecords::NotBuilt) => {
            "the registers alone: built without Panthor's source or kprobes"
        }
        Some(NoRecords::OtherDriver) => "the registers alone: the driver is not Panthor",
        Some(NoRecords::OtherBuild) => "the registers alone: built for another Panthor",
        Some(NoRecords::NoProbes) => "the registers alone: Panthor cannot be probed",
    };
    match read_id(gpu).map(|id| (id, Architecture::from_gpu_id(id))) {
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

fn read_id(gpu: &Bound) -> Option<u32> {
    #[cfg(panthor_records)]
    if let Ok(panthor) = gpu.panthor() {
        return Some(panthor.gpu_id());
    }
    firmware::gpu_id(&mut gpu.if_awake()?)
}

/// The device's GPU, if it has one.
pub(crate) struct Gpu {
    seat: Arc<Seat<State>>,
    /// The GPU_ID that was last read, or 0.
    id: Atomic<u32>,
}

/// One look at the GPU, under the lock that keeps its driver bound.
struct Look<'a> {
    device: &'a Device,
    gpu: &'a Bound,
    state: &'a mut State,
    deadline: Deadline,
}

impl Gpu {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            seat: Seat::new()?,
            id: Atomic::new(0),
        })
    }

    /// Returns the GPU_ID register, if a snapshot has seen it.
    pub(crate) fn id(&self) -> Option<u32> {
        Some(self.id.load(Relaxed)).filter(|&id| id != 0)
    }

    /// Runs `work` with an up-to-date list of clients, unless there is no GPU.
    fn look<T>(
        &self,
        device: &Device,
        deadline: Deadline,
        work: impl FnOnce(&mut Look<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut seat = deadline.retry(|| self.seat.try_lock())?;
        let Some((gpu, state)) = seat.occupant() else {
            self.id.store(0, Relaxed);
            return Ok(None);
        };
        state.clients.refresh(device, gpu, deadline)?;
        #[cfg(panthor_records)]
        state.traces.forget_all_but(&state.clients);
        work(&mut Look {
            device,
            gpu,
            state,
            deadline,
        })
        .map(Some)
    }

    /// Adds the unfinished queues of `coverage` to `snapshot`. On an error, some are missing.
    pub(crate) fn snapshot(
        &self,
        device: &Device,
        coverage: Coverage,
        snapshot: &mut Snapshot,
    ) -> Result {
        let outcome = self.look(device, coverage.deadline, |look| {
            let Some(id) = read_id(look.gpu) else {
                snapshot.gpu_source = GpuSource::Asleep;
                return Ok(());
            };
            self.id.store(id, Relaxed);
            match Architecture::from_gpu_id(id) {
                Ok(architecture) => look.snapshot(architecture, coverage, snapshot),
                Err(UnknownArchitecture(major)) => {
                    snapshot.gpu_source = GpuSource::UnknownArchitecture(major);
                    Ok(())
                }
            }
        });
        outcome.map(drop)
    }
}

impl Look<'_> {
    fn snapshot(
        &mut self,
        architecture: Architecture,
        coverage: Coverage,
        to: &mut Snapshot,
    ) -> Result {
        #[cfg(panthor_records)]
        if let Ok(panthor) = self.gpu.panthor() {
            return copier::snapshot(self, panthor, architecture, coverage, to);
        }
        slots::snapshot(self, architecture, coverage, to)
    }

    /// Returns where each unfinished queue stands, without walking any.
    fn survey(&mut self) -> Result<List<Mark>> {
        #[cfg(panthor_records)]
        if let Ok(panthor) = self.gpu.panthor() {
            let marks = records::survey(self, panthor)?;
            self.state.traces.forget_finished(&marks);
            return Ok(marks);
        }
        slots::survey(self)
    }
}
