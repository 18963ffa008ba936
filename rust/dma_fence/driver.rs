// SPDX-License-Identifier: GPL-2.0

//! The owner's side of a fence.
//!
//! The fences of a context must signal in order, since a merge keeps only the latest. Owners may
//! finish in any order, so a fence starts with two *blockers*, each a bit: its owner, and the
//! previous fence. Whoever clears the last bit signals the fence and *retires* it, which drops the
//! references that it owns and clears the next fence's bit, and so on down the timeline.
//!
//! Bits are cleared atomically, so exactly one thread sees the last one go: a fence is retired
//! once, and after all before it. Until then it owns a reference to itself, so the pointer to it
//! in the previous fence needs none. No lock is taken but each fence's own, one at a time.

use super::{
    fence::{to_instant, Fence},
    ops::{FenceOps, SharedOps},
    signalling::SignallingSection,
};
use crate::kapi::bindings;
use crate::kapi::compat::{SpinLockIrq, SpinLockIrqGuard, ECANCELED};
use core::{
    cell::UnsafeCell,
    mem::{ManuallyDrop, MaybeUninit},
    ptr::{self, NonNull},
};
use kernel::{
    alloc::Flags,
    prelude::*,
    sync::{
        aref::{ARef, AlwaysRefCounted},
        atomic::{Acquire, Atomic, Full, Relaxed},
    },
};

/// The owner has not given its result.
const BLOCKED_BY_OWNER: u32 = 1 << 0;
/// The fence before this one has not signalled.
const BLOCKED_BY_PREVIOUS: u32 = 1 << 1;

/// One of our fences. The kernel frees it as a bare `dma_fence`, so no destructor runs.
///
/// # Invariants
///
/// Until it is retired, a node owns a reference to its own fence and one to `*shared`. Only the
/// thread that brings `blockers` to zero retires it, and only after signalling it.
#[repr(C)]
struct Node<T: FenceOps> {
    fence: Fence,
    shared: NonNull<SharedOps<T>>,
    /// Null, or the next fence if it is [`BLOCKED_BY_PREVIOUS`], or [`Self::RETIRED`].
    next: Atomic<*mut Self>,
    /// `BLOCKED_BY_*`.
    blockers: Atomic<u32>,
    /// The owner's result, under the fence's lock.
    result: UnsafeCell<Result>,
}

// SAFETY: Any thread may drop a reference to a fence, and `SharedOps` is `Send`.
unsafe impl<T: FenceOps> Send for Node<T> {}

// SAFETY: `result` is under the fence's lock, and the other fields are constant or atomic.
unsafe impl<T: FenceOps> Sync for Node<T> {}

// SAFETY: A node lives as long as its fence.
unsafe impl<T: FenceOps> AlwaysRefCounted for Node<T> {
    fn inc_ref(&self) {
        self.fence.inc_ref();
    }

    unsafe fn dec_ref(node: NonNull<Self>) {
        // SAFETY: The caller's reference is one to the fence with which the node starts.
        unsafe { Fence::dec_ref(node.cast()) }
    }
}

impl<T: FenceOps> Node<T> {
    const RETIRED: *mut Self = ptr::dangling_mut();

    fn lock(&self) -> SpinLockIrqGuard<'_, ()> {
        // SAFETY: Our fences have the inline lock, which lives as long as they do and is always
        // taken with interrupts off.
        unsafe { SpinLockIrq::from_raw(bindings::dma_fence_spinlock(self.fence.as_raw())) }.lock()
    }

    /// Signals the fence with the owner's result, unless [`FenceOps::signaled`] got there first.
    ///
    /// # Safety
    ///
    /// The caller must hold the fence's lock.
    unsafe fn signal_locked(&self) {
        let fence = self.fence.as_raw();
        // SAFETY: The fence is valid and locked, so it cannot signal between the test and the
        // setting of its error. An `Error` is a negative errno.
        unsafe {
            if let Err(error) = *self.result.get() {
                if !bindings::dma_fence_test_signaled_flag(fence) {
                    bindings::dma_fence_set_error(fence, error.to_errno());
                }
            }
            bindings::dma_fence_signal_locked(fence);
        }
    }

    /// Drops what a signalled node owns. Returns the next node if that cleared its last blocker.
    ///
    /// # Safety
    ///
    /// The caller must have cleared the last blocker of `node` and signalled it, and must not use
    /// it afterwards.
    unsafe fn retire(node: NonNull<Self>) -> Option<NonNull<Self>> {
        // SAFETY: The node's reference to itself is ours, by the type's invariant.
        let node = unsafe { ARef::from_raw(node) };
        // SAFETY: The node's reference to `shared` is ours too. A signalled fence has no
        // operations, and those that are still running do so under RCU, for which `SharedOps`
        // waits.
        drop(unsafe { ARef::from_raw(node.shared) });

        let next = NonNull::new(node.next.xchg(Self::RETIRED, Full))?;
        // SAFETY: `next` is `BLOCKED_BY_PREVIOUS`, so it is not retired before that bit is cleared.
        let blockers = unsafe { &next.as_ref().blockers };
        (blockers.fetch_sub(BLOCKED_BY_PREVIOUS, Full) == BLOCKED_BY_PREVIOUS).then_some(next)
    }
}

/// The operations. The core calls them under RCU or the fence's lock, and only on a fence that it
/// has seen unsignalled in that same section.
impl<T: FenceOps> Node<T> {
    const OPS: &'static bindings::dma_fence_ops = &bindings::dma_fence_ops {
        get_driver_name: Some(Self::get_driver_name),
        get_timeline_name: Some(Self::get_timeline_name),
        enable_signaling: if T::HAS_ENABLE_SIGNALING {
            Some(Self::enable_signaling)
        } else {
            None
        },
        signaled: if T::HAS_SIGNALED {
            Some(Self::signaled)
        } else {
            None
        },
        set_deadline: if T::HAS_SET_DEADLINE {
            Some(Self::set_deadline)
        } else {
            None
        },
        wait: None,
        release: None,
    };

    /// # Safety
    ///
    /// `fence` must be the argument of one of [`Self::OPS`], and `'a` must end with the core's
    /// RCU or locked section.
    unsafe fn parts<'a>(fence: *mut bindings::dma_fence) -> (&'a Self, &'a T) {
        // SAFETY: Only a `Self` has these operations, and it starts with its fence. It had not
        // been retired when the section began, so `*shared` outlives the section.
        unsafe {
            let node = &*fence.cast::<Self>();
            (node, &node.shared.as_ref().ops)
        }
    }

    /// # Safety
    ///
    /// Only for the fence core to call.
    unsafe extern "C" fn get_driver_name(fence: *mut bindings::dma_fence) -> *const c_char {
        // SAFETY: The core calls us, and uses the name only within its section.
        let (_, ops) = unsafe { Self::parts(fence) };
        ops.driver_name().as_char_ptr()
    }

    /// # Safety
    ///
    /// Only for the fence core to call.
    unsafe extern "C" fn get_timeline_name(fence: *mut bindings::dma_fence) -> *const c_char {
        // SAFETY: The core calls us, and uses the name only within its section.
        let (_, ops) = unsafe { Self::parts(fence) };
        ops.timeline_name().as_char_ptr()
    }

    /// # Safety
    ///
    /// Only for the fence core to call.
    unsafe extern "C" fn enable_signaling(fence: *mut bindings::dma_fence) -> bool {
        // SAFETY: The core calls us.
        let (node, ops) = unsafe { Self::parts(fence) };
        ops.enable_signaling(node.fence.seqno());
        // The work may have finished before the driver began to watch for it.
        // SAFETY: We pass on the core's call.
        !unsafe { Self::signaled(fence) }
    }

    /// # Safety
    ///
    /// Only for the fence core to call.
    unsafe extern "C" fn signaled(fence: *mut bindings::dma_fence) -> bool {
        // SAFETY: The core calls us.
        let (node, ops) = unsafe { Self::parts(fence) };
        // Neither overtake an older fence, nor hide a result that the owner has given.
        node.blockers.load(Acquire) == BLOCKED_BY_OWNER && ops.signaled(node.fence.seqno())
    }

    /// # Safety
    ///
    /// Only for the fence core to call.
    unsafe extern "C" fn set_deadline(fence: *mut bindings::dma_fence, time: bindings::ktime_t) {
        // SAFETY: The core calls us.
        let (node, ops) = unsafe { Self::parts(fence) };
        ops.set_deadline(node.fence.seqno(), to_instant(time));
    }
}

/// The newest fence of a context, behind which the next one lines up.
pub(super) struct Newest<T: FenceOps>(Option<ARef<Node<T>>>);

impl<T: FenceOps> Newest<T> {
    pub(super) const NONE: Self = Self(None);

    /// Returns whether all fences of the context have signalled.
    #[inline]
    pub(super) fn is_retired(&self) -> bool {
        let next = self.0.as_ref().map(|node| node.next.load(Acquire));
        next.is_none_or(|next| next == Node::RETIRED)
    }
}

/// The memory for one fence, which has no number yet. Dropping it leaves no trace on a timeline.
pub struct DriverFenceAllocation<T: FenceOps>(KBox<MaybeUninit<Node<T>>>);

impl<T: FenceOps> DriverFenceAllocation<T> {
    /// Makes the only allocation that a fence needs.
    #[inline]
    pub fn new(flags: Flags) -> Result<Self> {
        Ok(Self(KBox::new_uninit(flags)?))
    }

    /// Makes a fence that is signalled and retired at once, so it needs no blockers and no owner.
    #[inline]
    pub(super) fn into_signaled(
        self,
        shared: &SharedOps<T>,
        context: u64,
        seqno: u64,
    ) -> ARef<Fence> {
        let _section = SignallingSection::begin();
        let raw = KBox::into_raw(self.0).cast::<Node<T>>();
        // INVARIANT: The node is retired when we return, so it owns no reference.
        // SAFETY: As in `DriverFence::new`. The operations can be called only until the signal,
        // and `shared` is borrowed until after it. The first reference passes to the `ARef`.
        unsafe {
            (&raw mut (*raw).shared).write(shared.into());
            (&raw mut (*raw).next).write(Atomic::new(Node::RETIRED));
            (&raw mut (*raw).blockers).write(Atomic::new(0));
            (&raw mut (*raw).result).write(UnsafeCell::new(Ok(())));
            bindings::dma_fence_init64(raw.cast(), Node::<T>::OPS, ptr::null_mut(), context, seqno);
            bindings::trace_dma_fence_emit(raw.cast());
            bindings::dma_fence_signal(raw.cast());
            ARef::from_raw(NonNull::new_unchecked(raw.cast()))
        }
    }
}

/// The right, and the duty, to signal one fence. Dropping it signals `ECANCELED`.
///
/// If an older fence of the context is still pending, the result is kept, and the fence signals
/// right after that one. Signalling runs callbacks but does not sleep.
///
/// # Invariants
///
/// The node is `BLOCKED_BY_OWNER`, and this is that owner.
///
/// # Examples
///
/// The second job fails before the first has ended. Its fence waits for its turn.
///
/// ```
/// use crate::kapi::dma_fence::*;
/// use kernel::sync::aref::ARef;
/// # struct Ring;
/// # use crate::kapi::compat::ECANCELED;
/// # #[vtable]
/// # impl FenceOps for Ring {
/// #     fn driver_name(&self) -> &CStr { c"example" }
/// #     fn timeline_name(&self) -> &CStr { c"ring" }
/// # }
/// # let mut context = FenceContext::new(|_id| Ok(Ring), GFP_KERNEL)?;
///
/// let first = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
/// let second = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
/// let fences = [&first, &second].map(|owner| ARef::from(owner.as_fence()));
///
/// second.signal(Err(EIO));
/// assert_eq!(fences[1].status(), FenceStatus::Pending);
///
/// drop(first);
/// assert_eq!(fences[0].status(), FenceStatus::Failed(ECANCELED));
/// assert_eq!(fences[1].status(), FenceStatus::Failed(EIO));
/// # Ok::<(), Error>(())
/// ```
#[must_use = "dropping it cancels the fence"]
pub struct DriverFence<T: FenceOps>(NonNull<Node<T>>);

// SAFETY: It acts as a reference to a `Node`, which is `Send` and `Sync`.
unsafe impl<T: FenceOps> Send for DriverFence<T> {}

// SAFETY: `&self` gives only a `&Fence`.
unsafe impl<T: FenceOps> Sync for DriverFence<T> {}

impl<T: FenceOps> DriverFence<T> {
    pub(super) fn new(
        memory: DriverFenceAllocation<T>,
        shared: ARef<SharedOps<T>>,
        context: u64,
        seqno: u64,
        newest: &mut Newest<T>,
    ) -> Self {
        let raw = KBox::into_raw(memory.0).cast::<Node<T>>();
        // INVARIANT: The node owns `shared`, and the reference with which a fence starts.
        // SAFETY: `raw` is ours to fill. It comes from `kmalloc` and starts with the fence, as
        // the kernel's release expects. The fence comes last, because its trace event calls the
        // operations. A null lock selects the inline one.
        let node = unsafe {
            (&raw mut (*raw).shared).write(ARef::into_raw(shared));
            (&raw mut (*raw).next).write(Atomic::new(ptr::null_mut()));
            (&raw mut (*raw).blockers).write(Atomic::new(BLOCKED_BY_OWNER | BLOCKED_BY_PREVIOUS));
            (&raw mut (*raw).result).write(UnsafeCell::new(Ok(())));
            bindings::dma_fence_init64(raw.cast(), Node::<T>::OPS, ptr::null_mut(), context, seqno);
            bindings::trace_dma_fence_emit(raw.cast());
            &*raw
        };

        // Link behind the previous fence, unless that has been retired and can block nothing.
        let previous = newest.0.replace(node.into());
        if previous
            .is_none_or(|previous| previous.next.cmpxchg(ptr::null_mut(), raw, Full).is_err())
        {
            node.blockers.store(BLOCKED_BY_OWNER, Relaxed);
        }
        // INVARIANT: The node is `BLOCKED_BY_OWNER`.
        Self(node.into())
    }

    /// Returns the view that others may share.
    #[inline]
    pub fn as_fence(&self) -> &Fence {
        // SAFETY: A node that is blocked has not been retired, so it owns a reference to itself.
        unsafe { &self.0.as_ref().fence }
    }

    /// Signals the fence with `result`.
    #[inline]
    pub fn signal(self, result: Result) {
        self.signal_with(|| result);
    }

    /// Signals the fence with what `decide` returns, all in one hold of the fence's lock.
    ///
    /// Meanwhile no callback is added and [`FenceOps::enable_signaling`] does not run. `decide`
    /// is bound by the rules of a [`FenceHandler`](super::FenceHandler), and must not use the
    /// fence.
    #[inline]
    pub fn signal_with(self, decide: impl FnOnce() -> Result) {
        // SAFETY: `self` is neither used nor dropped afterwards.
        unsafe { ManuallyDrop::new(self).finish(decide) }
    }

    /// # Safety
    ///
    /// This clears the owner's bit, so `self` must not be used again.
    unsafe fn finish(&mut self, decide: impl FnOnce() -> Result) {
        let _section = SignallingSection::begin();
        {
            // SAFETY: The node has not been retired, and cannot be until we unlock: a thread must
            // signal a node before retiring it, and signalling takes the lock.
            let node = unsafe { self.0.as_ref() };
            let _locked = node.lock();
            // SAFETY: We hold the lock.
            unsafe { *node.result.get() = decide() };
            if node.blockers.fetch_sub(BLOCKED_BY_OWNER, Full) != BLOCKED_BY_OWNER {
                return;
            }
            // SAFETY: We hold the lock.
            unsafe { node.signal_locked() };
        }

        let mut signaled = self.0;
        // SAFETY: We cleared the last blocker of `signaled`, and signalled it.
        while let Some(next) = unsafe { Node::retire(signaled) } {
            // SAFETY: We cleared the last blocker of `next`, so nobody else retires it.
            let node = unsafe { next.as_ref() };
            let _locked = node.lock();
            // SAFETY: We hold the lock.
            unsafe { node.signal_locked() };
            signaled = next;
        }
    }
}

impl<T: FenceOps> Drop for DriverFence<T> {
    fn drop(&mut self) {
        // SAFETY: `self` is not used after its destructor.
        unsafe { self.finish(|| Err(ECANCELED)) }
    }
}
