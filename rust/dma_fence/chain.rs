// SPDX-License-Identifier: GPL-2.0

//! A timeline of numbered points, each of which signals when its fence and all earlier ones have.
//!
//! C header: `include/linux/dma-fence-chain.h`

use super::fence::Fence;
use crate::kapi::bindings;
use core::{mem::MaybeUninit, ops::Deref, ptr, ptr::NonNull};
use kernel::{
    alloc::Flags,
    error::to_result,
    prelude::*,
    sync::aref::{ARef, AlwaysRefCounted},
    types::Opaque,
};

/// One point of a chain. It takes on no error from its fences: see [`Fence::deep_status`].
///
/// # Invariants
///
/// The node is initialised, and the reference count of its fence is not zero.
///
/// # Examples
///
/// A value between two points is reached with the later of them.
///
/// ```
/// use crate::kapi::dma_fence::*;
/// # struct Ring;
/// # #[vtable]
/// # impl FenceOps for Ring {
/// #     fn driver_name(&self) -> &CStr { c"example" }
/// #     fn timeline_name(&self) -> &CStr { c"ring" }
/// # }
/// # let mut context = FenceContext::new(|_id| Ok(Ring), GFP_KERNEL)?;
///
/// let first = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
/// let second = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
/// let ten = FenceChainAllocation::new(GFP_KERNEL)?.add_point(None, first.as_fence(), 10)?;
/// let memory = FenceChainAllocation::new(GFP_KERNEL)?;
/// let twenty = memory.add_point(Some(&ten), second.as_fence(), 20)?;
///
/// assert_eq!(twenty.find(5)?.map(|point| point.seqno()), Some(10));
/// assert_eq!(twenty.find(15)?.map(|point| point.seqno()), Some(20));
/// # Ok::<(), Error>(())
/// ```
#[repr(transparent)]
pub struct FenceChain(Opaque<bindings::dma_fence_chain>);

// The casts between `Fence` and `FenceChain` rely on this.
static_assert!(core::mem::offset_of!(bindings::dma_fence_chain, base) == 0);

// SAFETY: It is a `Fence`.
unsafe impl Send for FenceChain {}

// SAFETY: It is a `Fence`, and the kernel changes its link atomically.
unsafe impl Sync for FenceChain {}

// SAFETY: A node lives as long as its fence.
unsafe impl AlwaysRefCounted for FenceChain {
    fn inc_ref(&self) {
        Fence::inc_ref(self);
    }

    unsafe fn dec_ref(node: NonNull<Self>) {
        // SAFETY: The caller's reference is one to the node's fence.
        unsafe { Fence::dec_ref(node.cast()) }
    }
}

impl Deref for FenceChain {
    type Target = Fence;

    fn deref(&self) -> &Fence {
        // SAFETY: A node starts with its fence, which is valid by the type's invariant.
        unsafe { Fence::from_raw(self.0.get().cast()) }
    }
}

/// The memory for one [`FenceChain`], so that adding the point needs none.
pub struct FenceChainAllocation(KBox<MaybeUninit<FenceChain>>);

impl FenceChainAllocation {
    /// Allocates a node.
    pub fn new(flags: Flags) -> Result<Self> {
        Ok(Self(KBox::new_uninit(flags)?))
    }

    /// Makes `fence` the point `seqno` after `previous`, which may be any fence.
    ///
    /// A `seqno` that is not above the previous point's starts a new context, at that point's
    /// number. Fails with `EINVAL` if `fence` is itself a chain.
    pub fn add_point(
        self,
        previous: Option<&Fence>,
        fence: &Fence,
        seqno: u64,
    ) -> Result<ARef<FenceChain>> {
        if fence.as_chain().is_some() {
            return Err(EINVAL);
        }
        let previous = previous.map_or(ptr::null_mut(), Fence::to_raw_owned);
        let node = KBox::into_raw(self.0);
        // SAFETY: `node` comes from `kmalloc`, as the kernel's release expects. It takes over a
        // reference to each fence, and its own first reference passes to the `ARef`.
        unsafe {
            bindings::dma_fence_chain_init(node.cast(), previous, fence.to_raw_owned(), seqno);
            Ok(ARef::from_raw(NonNull::new_unchecked(node.cast())))
        }
    }
}

impl FenceChain {
    /// Returns the fence that this point was made from.
    pub fn contained(&self) -> &Fence {
        // SAFETY: The field is constant, and the node owns a reference to the fence in it.
        unsafe { Fence::from_raw((*self.0.get()).fence) }
    }

    /// Iterates from this point back to the oldest, unlinking earlier points that have signalled.
    ///
    /// The last item is no chain node if the chain was begun after another kind of fence.
    pub fn walk(&self) -> ChainWalk {
        ChainWalk(Some(ARef::from(&**self)))
    }

    /// Like [`Self::walk`], but unlinks nothing. An observer needs this, since a thread may be
    /// waiting for a point that `walk` would unlink.
    pub fn points(&self) -> impl Iterator<Item = ARef<Fence>> {
        core::iter::successors(Some(ARef::from(&**self)), |fence: &ARef<Fence>| {
            let node = fence.as_chain()?;
            // SAFETY: The node is valid. The call returns null or a new reference.
            unsafe { Fence::adopt(bindings::dma_fence_chain_previous(node.0.get())) }
        })
    }

    /// Returns the fence that signals when the chain reaches `seqno`, or `None` if the chain has
    /// passed `seqno` and that point is gone. A `seqno` of 0 gives this point.
    ///
    /// Fails with `EINVAL` if `seqno` lies beyond this point.
    pub fn find(&self, seqno: u64) -> Result<Option<ARef<Fence>>> {
        let mut fence = self.to_raw_owned();
        // SAFETY: We own a reference to `fence`, which the call keeps or exchanges for another.
        let errno = unsafe { bindings::dma_fence_chain_find_seqno(&mut fence, seqno) };
        // SAFETY: Whether or not that failed, `fence` is null or a reference of ours.
        let found = unsafe { Fence::adopt(fence) };
        to_result(errno).map(|()| found)
    }
}

/// The iterator of [`FenceChain::walk`].
pub struct ChainWalk(Option<ARef<Fence>>);

impl Iterator for ChainWalk {
    type Item = ARef<Fence>;

    fn next(&mut self) -> Option<Self::Item> {
        let fence = self.0.take()?;
        // SAFETY: The call takes a reference to any fence, and returns null or a new one.
        self.0 = unsafe { Fence::adopt(bindings::dma_fence_chain_walk(fence.to_raw_owned())) };
        Some(fence)
    }
}

impl Fence {
    /// Returns the chain node that this fence is, if it is one.
    pub fn as_chain(&self) -> Option<&FenceChain> {
        // SAFETY: The fence is valid. A chain node keeps its operations when it signals.
        let is_chain = unsafe { bindings::dma_fence_is_chain(self.as_raw()) };
        // SAFETY: The fence is the start of a chain node.
        is_chain.then(|| unsafe { &*self.as_raw().cast() })
    }
}
