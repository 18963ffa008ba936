// SPDX-License-Identifier: GPL-2.0

//! The queues in Panthor's records: those of every group, on a firmware slot or not.

mod binds;
mod copier;
mod details;
mod fenced_buffers;
mod group;
mod handles;
mod incidents;
mod jobs;
mod queue;
mod remains;
mod survey;
#[cfg(syncobj_records)]
mod threads;
mod traces;

use super::backend::{Backend, LockedGpu};
use super::clients::{Client, Clients};
use super::notice::Notices;
use super::progress::{Activity, Sample, Samples};
use crate::analysis::capture::isa::Architecture;
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::incident::Probe;
use crate::analysis::snapshot::Snapshot;
use crate::device::coverage::Coverage;
use crate::device::deadline::Deadline;
use crate::device::Device;
use crate::kapi::compat::parameter;
use crate::kapi::gpu::BoundGpu;
use crate::kapi::panthor::{JobBuffer, OpenFile, Panthor, Subject};
use crate::kapi::system::uptime_ms;
use copier::Workspace;
use incidents::Recorder;
use kernel::prelude::*;
use traces::TraceCache;

/// The backend for a GPU whose driver is the Panthor that the module was built with.
pub(super) struct PanthorBackend {
    workspace: Workspace,
    /// A program often exits as soon as a job fails. Its groups and buffers must outlast the report.
    kept_open: List<OpenFile>,
    keeping: Spell,
    resetting: Spell,
}

/// The longest that files are kept open at a stretch. A program that was killed runs on meanwhile.
const MOST_KEPT_MS: u64 = 2_000;

/// The longest that reports are held back for a reset. One can hang, or never be started.
const MOST_RESET_MS: u64 = 5_000;

/// Since when something has been so without a break.
#[derive(Default)]
struct Spell(Option<u64>);

impl Spell {
    /// Returns `is_so`, unless that has been true for more than `most_ms`.
    fn within(&mut self, is_so: bool, most_ms: u64) -> bool {
        let now_ms = uptime_ms();
        self.0 = is_so.then(|| self.0.unwrap_or(now_ms));
        self.0
            .is_some_and(|since_ms| now_ms.saturating_sub(since_ms) <= most_ms)
    }
}

impl PanthorBackend {
    /// This waits for memory.
    pub(super) fn new(gpu: &mut BoundGpu) -> Result<Self> {
        let recorder = Recorder::new()?;
        let mut missing_probes: u8 = parameter(crate::module_parameters::skip_probes.value());
        if gpu.watch(Subject::Frees, recorder.clone()).is_err() {
            missing_probes |= [Probe::Faults, Probe::Endings, Probe::Unmaps, Probe::Heaps]
                .iter()
                .fold(0, |bits, probe| bits | probe.bit());
        }
        for (probe, subject) in [
            (Probe::Faults, Subject::Faults),
            (Probe::Endings, Subject::Endings),
            (Probe::Unmaps, Subject::Unmaps),
            (Probe::Heaps, Subject::Heaps),
            (Probe::Resets, Subject::Resets),
        ] {
            if missing_probes & probe.bit() == 0 && gpu.watch(subject, recorder.clone()).is_err() {
                missing_probes |= probe.bit();
            }
        }
        let workspace = Workspace {
            jobs: JobBuffer::new()?,
            traces: TraceCache::default(),
            recorder,
            missing_probes,
        };
        Ok(Self {
            workspace,
            kept_open: List::new(),
            keeping: Spell::default(),
            resetting: Spell::default(),
        })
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
        let recorder = &self.workspace.recorder;
        let at_stake = recorder.clients_at_stake()?;
        let is_at_stake = |it: &&Client| {
            it.has_groups && (at_stake.contains(&Some(it.id)) || at_stake.contains(&None))
        };
        let is_wanted = !at_stake.is_empty() && device.controls.enabled();
        let may_keep = self.keeping.within(is_wanted, MOST_KEPT_MS);
        if !may_keep {
            self.keeping = Spell::default();
        }
        let kept = present.iter().filter(|it| may_keep && is_at_stake(it));
        self.kept_open = List::collect(kept.filter_map(|client| files.keep_open(client.id)))?;
        drop(files);

        // Those that have gone are known only before the update, and new ones only after it.
        recorder.name_contexts(|client| clients.context_of(client));
        clients.update(present, device);
        recorder.name_contexts(|client| {
            Some(
                clients
                    .context_of(client)
                    .unwrap_or_else(|| device.new_context_id()),
            )
        });
        self.workspace.traces.forget_all_but(clients);
        Ok(())
    }

    fn survey(&mut self, locked: &LockedGpu<'_>) -> Result<List<Sample>> {
        let samples = survey::survey(locked, panthor(locked.gpu)?)?;
        self.workspace.traces.forget_finished(&samples);
        Ok(samples)
    }

    fn take_notices(&mut self, gpu: &BoundGpu, samples: &Samples) -> Result<Notices> {
        // Sorted beforehand, since the recorder asks with interrupts off.
        let groups = samples.present().iter();
        let mut groups =
            List::collect(groups.map(|it| (it.group, it.position.activity == Activity::Ended)))?;
        sort_by_key(&mut groups, |&group| group);
        let mut notices = self.workspace.recorder.take_notices(&|group| {
            let first = groups.get(groups.partition_point(|it| it.0 < group))?;
            (first.0 == group).then_some(!first.1)
        })?;
        let panthor = panthor(gpu)?;
        let is_resetting = panthor.is_reset_pending() && !gpu.is_asleep() && !panthor.is_dead();
        notices.is_resetting = self.resetting.within(is_resetting, MOST_RESET_MS);
        notices.is_unsettled |= notices.is_resetting;
        if !notices.is_unsettled {
            (self.kept_open, self.keeping) = Default::default();
        }
        Ok(notices)
    }

    fn add_queues(
        &mut self,
        locked: &LockedGpu<'_>,
        architecture: Architecture,
        coverage: Coverage,
        snapshot: &mut Snapshot,
    ) -> Result {
        let panthor = panthor(locked.gpu)?;
        // First, so that each job that a thread is seen to wait for is still there, or has finished.
        #[cfg(syncobj_records)]
        let has_all = !coverage.has_threads() || threads::add(locked, panthor, snapshot).is_ok();
        #[cfg(not(syncobj_records))]
        let has_all = !coverage.has_threads();
        snapshot.lacks_threads = !has_all;

        let workspace = &mut self.workspace;
        let outcome =
            copier::add_queues(locked, panthor, workspace, architecture, coverage, snapshot);
        if !coverage.is_for_verdicts() {
            return outcome;
        }
        let binds = binds::add(locked, panthor, &mut workspace.jobs, coverage, snapshot);
        // No verdict rests on these, and a buffer is named only where it is found.
        let _ = fenced_buffers::add(locked, panthor, snapshot);
        outcome.and(binds)
    }
}
