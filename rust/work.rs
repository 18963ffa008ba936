// SPDX-License-Identifier: GPL-2.0

//! Workqueues of our own, and work that can be delayed, moved and cancelled.
//!
//! [`kernel::workqueue`] hands an item to the queue, and cannot take it back. Here the caller goes
//! on owning the item: dropping a [`Work`] cancels it and waits for its handler, and the queue
//! outlives its items. So once a module has dropped what it holds, none of its code is left to run.
//!
//! C header: [`include/linux/workqueue.h`](srctree/include/linux/workqueue.h)

use super::bindings;
use core::ops::Deref;
use core::ptr::NonNull;
use kernel::prelude::*;
use kernel::sync::{Arc, LockClassKey};
use kernel::time::Jiffies;
use kernel::types::Opaque;

const ANY_CPU: c_int = bindings::wq_misc_consts_WORK_CPU_UNBOUND as c_int;

/// The kind of work that a [`Workqueue`] is for.
#[derive(Clone, Copy)]
pub enum Urgency {
    /// Short work that others wait for: it runs at high priority on the CPU that scheduled it.
    Prompt,
    /// Work that may take long: it runs on any CPU.
    Background,
}

/// A workqueue that makes progress without memory, so it may lie on the way to a fence's signal.
///
/// # Invariants
///
/// The pointer is that of a live workqueue, which this value owns.
pub struct Workqueue(NonNull<bindings::workqueue_struct>);

// SAFETY: Any thread may destroy a workqueue.
unsafe impl Send for Workqueue {}
// SAFETY: A workqueue does its own locking.
unsafe impl Sync for Workqueue {}

impl Workqueue {
    /// Creates a workqueue.
    pub fn new(name: &CStr, urgency: Urgency) -> Result<Arc<Self>> {
        let flags = bindings::wq_flags_WQ_MEM_RECLAIM
            | match urgency {
                Urgency::Prompt => bindings::wq_flags_WQ_PERCPU | bindings::wq_flags_WQ_HIGHPRI,
                Urgency::Background => bindings::wq_flags_WQ_UNBOUND,
            };
        // SAFETY: `name` is a C string, which the call copies.
        let queue = unsafe { bindings::alloc_workqueue(name.as_char_ptr(), flags) };
        // INVARIANT: The queue was just created.
        let queue = Self(NonNull::new(queue).ok_or(ENOMEM)?);
        Ok(Arc::new(queue, GFP_KERNEL)?)
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: We own the queue. Each `Work` holds a reference to us, so no delay is running.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// What a [`Work`] does.
pub trait Handler: Send + Sync + Sized + 'static {
    /// Runs in a worker thread, never twice at once. It may schedule `work` again.
    fn run(work: &Work<Self>);
}

/// A [`Handler`], and the `delayed_work` that runs it. Dereferences to the handler.
///
/// Dropping it cancels a pending run and waits for one that has begun. So do not drop it in atomic
/// context, in its own handler or under a lock that the handler takes.
///
/// # Invariants
///
/// `raw` is initialised with [`Work::call_handler`], and is only ever queued on `queue`.
#[pin_data(PinnedDrop)]
pub struct Work<T: Handler> {
    #[pin]
    raw: Opaque<bindings::delayed_work>,
    queue: Arc<Workqueue>,
    #[pin]
    handler: T,
}

// SAFETY: Any thread may cancel a `delayed_work`, and the handler is `Send`.
unsafe impl<T: Handler> Send for Work<T> {}
// SAFETY: A `delayed_work` does its own locking, and the handler is `Sync`.
unsafe impl<T: Handler> Sync for Work<T> {}

impl<T: Handler> Work<T> {
    /// Creates idle work for `queue`. `name` and `key`, from [`kernel::static_lock_class`], are
    /// for lockdep.
    pub fn new<E>(
        queue: Arc<Workqueue>,
        handler: impl PinInit<T, E>,
        name: &'static CStr,
        key: Pin<&'static LockClassKey>,
    ) -> impl PinInit<Self, E> {
        pin_init::pin_init!(Self {
            handler <- handler,
            queue,
            raw <- Opaque::try_ffi_init(|slot| {
                // SAFETY: `slot` is pinned and writable; `name` and `key` are static.
                unsafe {
                    bindings::init_delayed_work(
                        slot,
                        Some(Self::call_handler),
                        name.as_char_ptr(),
                        key.as_ptr(),
                    )
                };
                Ok::<(), E>(())
            }),
        }? E)
    }

    /// # Safety
    ///
    /// `work` is the `work_struct` in the `raw` of a live `Work<T>`.
    unsafe extern "C" fn call_handler(work: *mut bindings::work_struct) {
        // SAFETY: By the caller's promise. `drop` waits for us before it touches any field.
        let this = unsafe {
            let delayed = kernel::container_of!(work, bindings::delayed_work, work);
            &*kernel::container_of!(Opaque::cast_from(delayed), Self, raw)
        };
        T::run(this);
    }

    /// Runs the handler after `delay`, unless a run is already pending. Callable from any context.
    ///
    /// The kernel's timer wheel can stretch a delay by an eighth.
    pub fn schedule(&self, delay: Jiffies) {
        // SAFETY: Both are live by the invariants, and `drop` cancels the work before either goes.
        unsafe {
            bindings::queue_delayed_work_on(ANY_CPU, self.queue.0.as_ptr(), self.raw.get(), delay)
        };
    }

    /// Runs the handler after `delay`, in place of any pending run. Callable from any context.
    pub fn reschedule(&self, delay: Jiffies) {
        // SAFETY: As in `schedule`.
        unsafe {
            bindings::mod_delayed_work_on(ANY_CPU, self.queue.0.as_ptr(), self.raw.get(), delay)
        };
    }
}

impl<T: Handler> Deref for Work<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.handler
    }
}

#[pinned_drop]
impl<T: Handler> PinnedDrop for Work<T> {
    fn drop(self: Pin<&mut Self>) {
        // Disabling also keeps a running handler from scheduling itself again.
        // SAFETY: `raw` is initialised by the invariants.
        unsafe { bindings::disable_delayed_work_sync(self.raw.get()) };
    }
}
