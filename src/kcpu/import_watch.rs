// SPDX-License-Identifier: GPL-2.0

//! Noticing writes to imported memory that the waiting context has not made itself.
//!
//! Three things have the waits on such memory looked at again, in a worker: a KCPU set of any
//! context, a probe on Panthor's firmware events, and a poll for the writes that raise no event.
//! None of them does anything unless some queue is blocked on imported memory.

use crate::kapi::compat::smp_mb;
use crate::kapi::dma_fence::SignallingSection;
use crate::kapi::gpu::SyncProbes;
use crate::kapi::work::{Handler, Urgency, Work, Workqueue};
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::atomic::{Atomic, Full, Relaxed};
use kernel::sync::{new_mutex, new_spinlock, Arc, Mutex, SpinLock};
use kernel::time::msecs_to_jiffies;

/// The poll starts at one tick, and doubles its period up to this.
const LONGEST_POLL_MS: u32 = 64;

/// How long the probes outlast the last import. Placing or removing one stops every CPU.
const LINGER_MS: u32 = 1000;

/// A context that has imported memory.
pub(super) trait Importer: Send + Sync {
    /// Runs the queues that are blocked on imported memory.
    fn look_again(&self);
}

/// The one watch over the imports of all contexts.
#[pin_data]
pub(super) struct ImportWatch {
    lookout: Arc<Work<Lookout>>,
    #[pin]
    poll: Work<Poll>,
    #[pin]
    probing: Work<Probing>,
    /// Keeps KCPU updates of one object apart, where they are no atomic instructions.
    #[pin]
    pub(super) updates: SpinLock<()>,
}

/// Has every importer look at its waits.
#[pin_data]
struct Lookout {
    /// How many queues are blocked on imported memory.
    waits: Atomic<usize>,
    /// By context id.
    #[pin]
    importers: Mutex<RBTree<u32, Arc<dyn Importer>>>,
}

impl Lookout {
    fn alert(work: &Work<Self>) {
        // Either we see a new wait, or its second look sees the write. See `begin_wait`.
        smp_mb();
        if work.waits.load(Relaxed) != 0 {
            work.schedule(0);
        }
    }
}

impl Handler for Lookout {
    fn run(work: &Work<Self>) {
        let _section = SignallingSection::begin();
        for importer in work.importers.lock().values() {
            importer.look_again();
        }
    }
}

struct Poll {
    lookout: Arc<Work<Lookout>>,
    /// In ticks.
    period: Atomic<usize>,
}

impl Handler for Poll {
    fn run(work: &Work<Self>) {
        if work.lookout.waits.load(Relaxed) == 0 {
            return;
        }
        let period = work.period.load(Relaxed);
        let longer = (2 * period).min(msecs_to_jiffies(LONGEST_POLL_MS));
        // If this fails, a new wait has started the poll afresh.
        let _ = work.period.cmpxchg(period, longer, Relaxed);
        work.schedule(longer);
        work.lookout.schedule(0);
    }
}

/// Removes the probes once nothing is imported. An import may end under the mmap lock.
#[pin_data]
struct Probing {
    is_allowed: bool,
    imports: Atomic<usize>,
    #[pin]
    probes: Mutex<Option<SyncProbes>>,
}

impl Handler for Probing {
    fn run(work: &Work<Self>) {
        let mut probes = work.probes.lock();
        if work.imports.load(Relaxed) == 0 {
            *probes = None;
        }
    }
}

impl ImportWatch {
    pub(super) fn new(runners: &Arc<Workqueue>, may_probe: bool) -> Result<Arc<Self>> {
        let lookout = try_pin_init!(Lookout {
            waits: Atomic::new(0),
            importers <- new_mutex!(RBTree::new(), "Lookout::importers"),
        });
        let key = kernel::static_lock_class!();
        let lookout = Work::new(runners.clone(), lookout, c"kcpu_lookout", key);
        let lookout = Arc::pin_init(lookout, GFP_KERNEL)?;

        let poll = Poll {
            lookout: lookout.clone(),
            period: Atomic::new(1),
        };
        let key = kernel::static_lock_class!();
        let poll = Work::new::<Error>(runners.clone(), Ok(poll), c"kcpu_poll", key);

        let probing = try_pin_init!(Probing {
            is_allowed: may_probe,
            imports: Atomic::new(0),
            probes <- new_mutex!(None, "Probing::probes"),
        });
        // Not a queue that fences depend on, since placing a probe waits for memory.
        let queue = Workqueue::new(c"mali_kcpu_probes", Urgency::Background)?;
        let key = kernel::static_lock_class!();
        let probing = Work::new(queue, probing, c"kcpu_probing", key);

        let watch = try_pin_init!(Self {
            lookout,
            poll <- poll,
            probing <- probing,
            updates <- new_spinlock!((), "ImportWatch::updates"),
        });
        Arc::pin_init(watch, GFP_KERNEL)
    }

    /// Includes the context `id`, until [`Self::remove_importer`].
    pub(super) fn add_importer(&self, id: u32, importer: Arc<dyn Importer>) -> Result {
        let node = RBTreeNode::new(id, importer, GFP_KERNEL_ACCOUNT)?;
        let _freed_after_unlocking = self.lookout.importers.lock().insert(node);
        Ok(())
    }

    pub(super) fn remove_importer(&self, id: u32) {
        let _freed_after_unlocking = self.lookout.importers.lock().remove_node(&id);
    }

    /// Counts an import, and places the probes. If that fails, the poll serves alone.
    pub(super) fn begin_import(&self) {
        let mut probes = self.probing.probes.lock();
        self.probing.imports.fetch_add(1, Relaxed);
        if self.probing.is_allowed && !probes.as_ref().is_some_and(SyncProbes::are_live) {
            let lookout = self.lookout.clone();
            *probes = SyncProbes::new(move || Lookout::alert(&lookout)).ok();
        }
    }

    pub(super) fn end_import(&self) {
        if self.probing.imports.fetch_sub(1, Relaxed) == 1 {
            self.probing.reschedule(msecs_to_jiffies(LINGER_MS));
        }
    }

    /// Counts a queue that has blocked on imported memory. It must then look at its object once
    /// more, since a write until now has alerted nobody.
    pub(super) fn begin_wait(&self) {
        self.lookout.waits.fetch_add(1, Full);
        // Moving a run that is due anyway would let a stream of new waits put it off for ever.
        if self.poll.period.xchg(1, Relaxed) == 1 {
            self.poll.schedule(1);
        } else {
            self.poll.reschedule(1);
        }
    }

    pub(super) fn end_wait(&self) {
        self.lookout.waits.fetch_sub(1, Relaxed);
    }

    /// Tells all contexts of a write to imported memory.
    pub(super) fn announce_write(&self) {
        Lookout::alert(&self.lookout);
    }
}
