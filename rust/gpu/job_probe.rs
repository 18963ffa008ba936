// SPDX-License-Identifier: GPL-2.0

//! Hearing of the GPU's jobs, through the DRM scheduler's tracepoints.
//!
//! C header: [`include/linux/tracepoint.h`](srctree/include/linux/tracepoint.h)

use super::event::{Event, Listener};
use super::records;
use crate::kapi::bindings;
use core::ptr;
use kernel::container_of;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;

/// Both take a job and its entity.
const TRACEPOINTS: [(&CStr, Probe); 2] = [
    (c"drm_sched_job_queue", on_job::<true>),
    (c"drm_sched_job_run", on_job::<false>),
];

type Probe = unsafe extern "C" fn(
    *mut c_void,
    *mut bindings::drm_sched_job,
    *mut bindings::drm_sched_entity,
);

struct Target {
    device: Option<*mut bindings::device>,
    listener: Arc<dyn Listener>,
}

/// # Invariants
///
/// Those in `attached` are live, and are the first of [`TRACEPOINTS`]. They call those with `target`.
pub(super) struct JobProbe {
    attached: KVec<(*mut bindings::tracepoint, Option<ModuleRef>)>,
    target: KBox<Target>,
}

// SAFETY: Any thread may unregister a probe. `device` is only compared.
unsafe impl Send for JobProbe {}

impl JobProbe {
    /// Tells `listener` of the jobs of `device` or, without one, of every job, unread.
    ///
    /// # Safety
    ///
    /// A `device` is driven by the Panthor, and so the scheduler, that the module was built with.
    pub(super) unsafe fn new(
        device: Option<*mut bindings::device>,
        listener: &Arc<dyn Listener>,
    ) -> Result<Self> {
        let listener = listener.clone();
        let mut probe = Self {
            attached: KVec::with_capacity(TRACEPOINTS.len(), GFP_KERNEL)?,
            target: KBox::new(Target { device, listener }, GFP_KERNEL)?,
        };
        for (name, call) in TRACEPOINTS {
            let (tracepoint, owner) = Search::run(name)?;
            // SAFETY: The tracepoint is live, `call` has its prototype, and `drop` unregisters.
            to_result(unsafe {
                bindings::tracepoint_probe_register(tracepoint, call as *mut c_void, probe.data())
            })?;
            // INVARIANT: It was just registered.
            probe.attached.push_within_capacity((tracepoint, owner))?;
        }
        Ok(probe)
    }

    fn data(&self) -> *mut c_void {
        ptr::from_ref::<Target>(&self.target).cast_mut().cast()
    }
}

impl Drop for JobProbe {
    fn drop(&mut self) {
        for (&(tracepoint, _), (_, call)) in self.attached.iter().zip(TRACEPOINTS) {
            // SAFETY: It is live and registered, by the invariants.
            unsafe {
                bindings::tracepoint_probe_unregister(tracepoint, call as *mut c_void, self.data())
            };
        }
        // SAFETY: We may sleep. After this, no call is using `target`.
        unsafe { bindings::tracepoint_synchronize_unregister() };
    }
}

/// # Safety
///
/// Called by one of the tracepoints in [`TRACEPOINTS`], with a [`Target`].
unsafe extern "C" fn on_job<const IS_QUEUED: bool>(
    target: *mut c_void,
    job: *mut bindings::drm_sched_job,
    _: *mut bindings::drm_sched_entity,
) {
    // SAFETY: By the caller's promise.
    let target = unsafe { &*target.cast::<Target>() };
    // SAFETY: With a device, the layout is known. A job has its scheduler before it is queued.
    let is_for = |device| device == unsafe { (*(*job).sched).dev };
    if target.device.is_none_or(is_for) {
        let is_known = IS_QUEUED && target.device.is_some();
        // SAFETY: With a device, this is a job of Panthor's, and it is being queued.
        let queued = is_known.then(|| unsafe { records::queued(job) });
        (target.listener).notify(queued.flatten().map_or(Event::Job, Event::Queued));
    }
}

/// A reference to a module.
struct ModuleRef(*mut bindings::module);

impl Drop for ModuleRef {
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe { bindings::module_put(self.0) };
    }
}

/// Looks for a tracepoint that is not exported.
struct Search {
    block: bindings::notifier_block,
    name: &'static CStr,
    found: Option<(*mut bindings::tracepoint, Option<ModuleRef>)>,
}

impl Search {
    /// Returns the tracepoint `name`, and what keeps it alive if it is in a module.
    fn run(name: &'static CStr) -> Result<(*mut bindings::tracepoint, Option<ModuleRef>)> {
        let mut search = Self {
            block: bindings::notifier_block {
                notifier_call: Some(Self::in_module),
                ..pin_init::zeroed()
            },
            name,
            found: None,
        };
        let this = &raw mut search;
        // SAFETY: Both callbacks get `search`, one call at a time, and none after the notifier is
        // unregistered. Registering it announces the modules that are loaded.
        unsafe {
            bindings::for_each_kernel_tracepoint(Some(Self::in_kernel), this.cast());
            to_result(bindings::register_tracepoint_module_notifier(
                &raw mut (*this).block,
            ))?;
            bindings::unregister_tracepoint_module_notifier(&raw mut (*this).block);
        }
        search.found.ok_or(ENOENT)
    }

    /// # Safety
    ///
    /// `tracepoint` is live.
    unsafe fn wants(&self, tracepoint: *mut bindings::tracepoint) -> bool {
        // SAFETY: Its name is a C string.
        self.found.is_none() && unsafe { CStr::from_char_ptr((*tracepoint).name) } == self.name
    }

    /// # Safety
    ///
    /// `tracepoint` is the kernel's own, and `this` a `Search` that nothing else is using.
    unsafe extern "C" fn in_kernel(tracepoint: *mut bindings::tracepoint, this: *mut c_void) {
        // SAFETY: By the caller's promise.
        unsafe {
            let this = &mut *this.cast::<Self>();
            if this.wants(tracepoint) {
                this.found = Some((tracepoint, None));
            }
        }
    }

    /// # Safety
    ///
    /// Called by the tracepoint core, on the `block` of a `Search`, with a `tp_module`.
    unsafe extern "C" fn in_module(
        block: *mut bindings::notifier_block,
        state: c_ulong,
        entry: *mut c_void,
    ) -> c_int {
        if state == bindings::module_state_MODULE_STATE_COMING as c_ulong {
            // SAFETY: The core's mutex keeps the module's tables, and other callers away.
            unsafe {
                let this = &mut *container_of!(block, Self, block);
                let module = (*entry.cast::<bindings::tp_module>()).mod_;
                for index in 0..(*module).num_tracepoints as usize {
                    let pointer = (*module).tracepoints_ptrs.add(index);
                    let tracepoint = bindings::tracepoint_ptr_deref(pointer);
                    if this.wants(tracepoint) && bindings::try_module_get(module) {
                        this.found = Some((tracepoint, Some(ModuleRef(module))));
                    }
                }
            }
        }
        bindings::NOTIFY_DONE as c_int
    }
}
