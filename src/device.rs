// SPDX-License-Identifier: GPL-2.0

//! What all parts of the module share, and the one place where snapshots are taken.
//!
//! `Documentation/design.rst` has the lock order.

use crate::analysis::collections::list::OutOfMemory;
use crate::analysis::snapshot::{Fence, Process, QueueId, Snapshot};
use crate::analysis::text::report::{Event, Trigger};
use crate::controls::{Control, Controls};
use crate::coverage::Coverage;
use crate::deadline::Deadline;
use crate::files::ContextFiles;
use crate::gpu::Gpu;
use crate::kapi::awake_clock::AwakeClock;
use crate::kapi::debugfs::Directory;
use crate::process;
use crate::report::Reporter;
use crate::scope::Scope;
use kernel::alloc::flags::{GFP_NOWAIT, __GFP_NOWARN};
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};

/// A `/dev/mali0` context.
///
/// Its methods are called under the registry's lock, which lies on the way to fences' signals.
pub(crate) trait QueueOwner: Send + Sync {
    /// Adds its unfinished queues to `snapshot`.
    fn snapshot(&self, snapshot: &mut Snapshot) -> Result<(), OutOfMemory>;

    /// Applies [`Device::controls`] to the signals that are pending.
    fn controls_changed(&self);
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        ENOMEM
    }
}

struct Registered {
    process: Process,
    owner: Arc<dyn QueueOwner>,
}

/// The device `mali0`.
#[pin_data]
pub(crate) struct Device {
    pub(crate) controls: Controls,
    /// What timeouts are measured on.
    pub(crate) clock: Arc<AwakeClock>,
    pub(crate) gpu: Gpu,
    #[pin]
    pub(crate) reporter: Reporter,
    /// `mali0/ctx` in debugfs.
    pub(crate) contexts_directory: Arc<Directory>,
    next_context_id: Atomic<u32>,
    #[pin]
    registry: Mutex<RBTree<u32, Registered>>,
}

impl Device {
    /// Creates the device, with its contexts' files below `directory`.
    pub(crate) fn new(directory: &Arc<Directory>) -> Result<Arc<Self>> {
        let device = try_pin_init!(Self {
            controls: Controls::new(),
            clock: AwakeClock::new()?,
            gpu: Gpu::new()?,
            reporter <- Reporter::new(),
            contexts_directory: Directory::new(Some(directory), c"ctx")?,
            next_context_id: Atomic::new(0),
            registry <- new_mutex!(RBTree::new(), "Device::registry"),
        });
        Arc::pin_init(device, GFP_KERNEL)
    }

    /// Reads [`Device::clock`].
    pub(crate) fn awake_ms(&self) -> u64 {
        self.clock.now().as_millis().unsigned_abs()
    }

    /// Returns a number for a context of either kind. They repeat after 2^32.
    pub(crate) fn new_context_id(&self) -> u32 {
        self.next_context_id.fetch_add(1, Relaxed)
    }

    /// Shows `owner` as context `id` of the calling process.
    pub(crate) fn publish(
        device: &Arc<Self>,
        id: u32,
        owner: Arc<dyn QueueOwner>,
    ) -> Result<Published> {
        let process = process::current();
        let scope = Scope::Kcpu {
            context: id,
            pid: process.pid,
        };
        let files = ContextFiles::new(device, process.pid, id, scope)?;
        let node = RBTreeNode::new(id, Registered { process, owner }, GFP_KERNEL_ACCOUNT)?;

        let mut registry = device.registry.lock();
        if registry.get(&id).is_some() {
            return Err(EEXIST);
        }
        registry.insert(node);
        Ok(Published {
            device: device.clone(),
            id,
            _files: files,
        })
    }

    /// Changes a setting, also for what is pending.
    pub(crate) fn set_control(&self, control: Control, value: u32) {
        self.controls.value(control).store(value, Relaxed);
        for registered in self.registry.lock().values() {
            registered.owner.controls_changed();
        }
    }

    /// Takes a snapshot, never waiting for memory. If it is incomplete, says why.
    pub(crate) fn snapshot(&self, coverage: Coverage) -> (Snapshot, Result) {
        let mut snapshot = Snapshot::default();
        let kcpu = self.add_kcpu_queues(coverage, &mut snapshot);
        let outcome = kcpu.and(self.gpu.snapshot(self, coverage, &mut snapshot));
        snapshot.incomplete |= outcome.is_err();
        (snapshot, outcome)
    }

    fn add_kcpu_queues(&self, coverage: Coverage, snapshot: &mut Snapshot) -> Result {
        for mut round in coverage.rounds() {
            for (&id, registered) in self.registry.lock().iter() {
                if round.takes(|scope| scope.has_kcpu_context(id), snapshot)? {
                    registered.owner.snapshot(snapshot)?;
                }
            }
        }
        Ok(())
    }

    /// Takes a snapshot for reports about `focus`, unless there is no memory at all.
    pub(crate) fn evidence(&self, focus: Scope, deadline: Deadline) -> Option<Arc<Snapshot>> {
        let (snapshot, _) = self.snapshot(Coverage::everything(Some(focus), deadline));
        Arc::new(snapshot, GFP_NOWAIT | __GFP_NOWARN).ok()
    }

    /// Reports that KCPU `queue` is late with `fence`, which was queued `waited_ms` ago.
    ///
    /// This never waits for memory. Hold no lock that a [`QueueOwner`] takes.
    pub(crate) fn report_fence_timeout(&self, queue: QueueId, fence: &Fence, waited_ms: u64) {
        let registry = self.registry.lock();
        let owner = registry.get(&queue.context()).map(|owner| owner.process);
        drop(registry);

        let trigger = Trigger {
            queue,
            process: owner.unwrap_or_default(),
            event: Event::FenceOverdue {
                fence: fence.id,
                timeline: fence.timeline,
                waited_ms,
            },
        };
        if let Some(permit) = self.reporter.permit() {
            let focus = Scope::around(queue, trigger.process.pid);
            let evidence = self.evidence(focus, Deadline::urgent());
            permit.report_context(&trigger, evidence.as_ref(), self.gpu.id());
        }
    }
}

/// A context that can be seen in debugfs and in snapshots, until this is dropped.
///
/// Dropping it waits for readers, so hold no lock that the [`QueueOwner`] takes.
pub(crate) struct Published {
    device: Arc<Device>,
    id: u32,
    _files: ContextFiles,
}

impl Drop for Published {
    fn drop(&mut self) {
        // Bound to a name, so that the owner is dropped after the lock is released.
        let _registered = self.device.registry.lock().remove_node(&self.id);
    }
}
