// SPDX-License-Identifier: GPL-2.0

//! Running code when a fence signals.
//!
//! The kernel links a callback's node into the fence, and calls it under the fence's lock. Nothing
//! counts references to the node, so it must not move or be freed while it is linked or running.
//! [`FenceCallback`] is therefore pinned, and keeps a reference to the fence from arming until
//! disarming. Disarming takes the fence's lock even if the handler seems to have run: that is what
//! waits for a handler on another CPU.

use super::fence::Fence;
use crate::kapi::bindings;
use kernel::{container_of, prelude::*, sync::aref::ARef, types::Opaque};

/// What a [`FenceCallback`] does.
pub trait FenceHandler: Send + Sync + 'static {
    /// Called once for each arming, with the fence's own result.
    ///
    /// It runs under the fence's lock, perhaps in another driver's interrupt, and perhaps before
    /// [`FenceCallback::arm`] returns. It must not sleep, nor signal, arm or disarm on any fence:
    /// leave that to a work item.
    fn signaled(&self, result: Result);
}

/// The fence had signalled already, so the handler will not be called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AlreadySignaled;

impl From<AlreadySignaled> for Error {
    fn from(_: AlreadySignaled) -> Self {
        ENOENT
    }
}

/// A handler, and the storage to attach it to one fence at a time.
///
/// Arming allocates nothing, so it is allowed inside a signalling section. Dropping a callback
/// disarms it.
///
/// # Invariants
///
/// `fence` is `Some` from when `node` is added to that fence until it has been removed.
///
/// # Examples
///
/// Counting failures. A callback that comes after the signal is refused, and does not run.
///
/// ```
/// use crate::kapi::dma_fence::*;
/// use kernel::sync::{aref::ARef, atomic::{Atomic, Relaxed}};
/// # struct Ring;
/// # #[vtable]
/// # impl FenceOps for Ring {
/// #     fn driver_name(&self) -> &CStr { c"example" }
/// #     fn timeline_name(&self) -> &CStr { c"ring" }
/// # }
/// # let mut context = FenceContext::new(|_id| Ok(Ring), GFP_KERNEL)?;
///
/// struct Failures(Atomic<u32>);
///
/// impl FenceHandler for Failures {
///     fn signaled(&self, result: Result) {
///         self.0.add(u32::from(result.is_err()), Relaxed);
///     }
/// }
///
/// let mut callback = KBox::pin_init(FenceCallback::new(Failures(Atomic::new(0))), GFP_KERNEL)?;
/// let owner = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
/// let fence = ARef::from(owner.as_fence());
///
/// callback.as_mut().arm(&fence)?;
/// owner.signal(Err(EIO));
/// assert_eq!(callback.as_mut().arm(&fence), Err(AlreadySignaled));
/// assert_eq!(callback.handler().0.load(Relaxed), 1);
/// # Ok::<(), Error>(())
/// ```
#[pin_data(PinnedDrop)]
pub struct FenceCallback<T: FenceHandler> {
    #[pin]
    node: Opaque<bindings::dma_fence_cb>,
    fence: Option<ARef<Fence>>,
    handler: T,
}

// SAFETY: `node` is used only under the fence's lock, from any thread, and `T` is `Send`.
unsafe impl<T: FenceHandler> Send for FenceCallback<T> {}

// SAFETY: `&self` gives no access to `node`, and `T` is `Sync`.
unsafe impl<T: FenceHandler> Sync for FenceCallback<T> {}

impl<T: FenceHandler> FenceCallback<T> {
    /// Makes a callback that is not armed.
    pub fn new(handler: T) -> impl PinInit<Self> {
        pin_init!(Self {
            node: Opaque::uninit(),
            fence: None,
            handler,
        })
    }

    /// Returns the handler.
    pub fn handler(&self) -> &T {
        &self.handler
    }

    /// Returns the fence on which this is armed, whether or not the handler has run.
    pub fn fence(&self) -> Option<&Fence> {
        self.fence.as_deref()
    }

    /// Has the handler called when `fence` signals, after disarming from any earlier fence.
    pub fn arm(mut self: Pin<&mut Self>, fence: &Fence) -> Result<(), AlreadySignaled> {
        self.as_mut().disarm();
        // SAFETY: Nothing is moved out.
        let this = unsafe { self.get_unchecked_mut() };
        // `call` reaches the handler through this pointer, so derive it from the whole.
        let whole = &raw mut *this;
        // SAFETY: `node` is on no list. It is pinned, and `drop` removes it before it or the
        // handler goes away.
        let errno = unsafe {
            let node = Opaque::cast_into(&raw const (*whole).node);
            bindings::dma_fence_add_callback(fence.as_raw(), node, Some(Self::call))
        };
        if errno != 0 {
            return Err(AlreadySignaled);
        }
        // INVARIANT: `node` was added to `fence`.
        this.fence = Some(fence.into());
        Ok(())
    }

    /// Detaches from the fence, and returns whether that kept the handler from being called.
    ///
    /// This waits for a running handler, so hold no lock that the handler takes.
    pub fn disarm(self: Pin<&mut Self>) -> bool {
        // SAFETY: Nothing that is pinned is moved out.
        let this = unsafe { self.get_unchecked_mut() };
        this.fence.take().is_some_and(|fence| {
            // SAFETY: `node` was added to `fence`, by the type's invariant. The call takes the
            // lock under which handlers run, so ours is not running when it returns.
            unsafe { bindings::dma_fence_remove_callback(fence.as_raw(), this.node.get()) }
        })
    }

    /// # Safety
    ///
    /// Only for the fence core to call, on the node that [`Self::arm`] added to `fence`.
    unsafe extern "C" fn call(fence: *mut bindings::dma_fence, node: *mut bindings::dma_fence_cb) {
        // SAFETY: `node` is the field of a `Self`, which cannot finish disarming while we hold
        // the fence's lock. The handler is only ever shared.
        let handler = unsafe { &(*container_of!(Opaque::cast_from(node), Self, node)).handler };
        // SAFETY: Whoever signals holds a reference, and has set the signalled bit on this thread.
        handler.signaled(unsafe { Fence::from_raw(fence).result() });
    }
}

#[pinned_drop]
impl<T: FenceHandler> PinnedDrop for FenceCallback<T> {
    fn drop(self: Pin<&mut Self>) {
        self.disarm();
    }
}
