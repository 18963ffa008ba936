// SPDX-License-Identifier: GPL-2.0

//! Looking through arrays and chains at the fences in them.
//!
//! C header: `include/linux/dma-fence-unwrap.h`

use super::{
    array::checked_count,
    fence::{Fence, FenceStatus},
};
use crate::kapi::bindings;
use core::ptr;
use kernel::{prelude::*, sync::aref::ARef};

impl Fence {
    /// Iterates over the plain fences that this one stands for: itself, if it is no container.
    ///
    /// Signalled fences are included, except those of a chain's earlier points.
    pub fn leaves(&self) -> Leaves<'_> {
        Leaves {
            unvisited_head: Some(self),
            cursor: bindings::dma_fence_unwrap {
                chain: ptr::null_mut(),
                array: ptr::null_mut(),
                index: 0,
            },
        }
    }

    /// Like [`Self::status`], but a signalled container fails if one of its leaves did.
    ///
    /// A chain takes on no error, nor does an array that was only polled. Errors that the kernel
    /// has discarded stay unknown: those of a chain's earlier points, and of fences that had
    /// signalled before a merge.
    pub fn deep_status(&self) -> FenceStatus {
        match self.status() {
            FenceStatus::Signaled if self.is_container() => self
                .leaves()
                .map(|leaf| leaf.status())
                .find(|status| matches!(status, FenceStatus::Failed(_)))
                .unwrap_or(FenceStatus::Signaled),
            status => status,
        }
    }

    /// Returns a fence that signals when all of `fences` have. Allocates with `GFP_KERNEL`.
    ///
    /// It holds the latest pending leaf of each context, so the errors of all others are lost.
    /// Fails with `EINVAL` for no fences, and with `E2BIG` for more than an array can hold.
    ///
    /// # Examples
    ///
    /// The later fence of a context stands for the earlier, and a signalled fence is left out.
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
    ///
    /// let merged = Fence::merge(&[first.as_fence(), second.as_fence(), &Fence::stub()])?;
    /// assert!(merged.leaves().map(|leaf| leaf.seqno()).eq([2]));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn merge(fences: &[&Self]) -> Result<ARef<Self>> {
        let count = checked_count(fences)?;
        let mut leaves = fences.iter().flat_map(|fence| fence.leaves());
        if leaves.nth(u16::MAX.into()).is_some() {
            return Err(E2BIG);
        }
        let mut cursors =
            KVec::<bindings::dma_fence_unwrap>::with_capacity(count.into(), GFP_KERNEL)?;
        // SAFETY: A `&Fence` is a pointer to a valid fence, and the list is only read. There is
        // room for a cursor for each, which the call initialises and runs to its end. It returns
        // null or a new reference.
        unsafe {
            let list = fences.as_ptr().cast_mut().cast();
            let merged =
                bindings::__dma_fence_unwrap_merge(count.into(), list, cursors.as_mut_ptr());
            Self::adopt(merged).ok_or(ENOMEM)
        }
    }
}

/// The iterator of [`Fence::leaves`].
///
/// # Invariants
///
/// `cursor.chain` is null before the first leaf and after the last. In between, the cursor is in
/// use and owns a reference to that fence.
pub struct Leaves<'a> {
    unvisited_head: Option<&'a Fence>,
    cursor: bindings::dma_fence_unwrap,
}

impl Iterator for Leaves<'_> {
    type Item = ARef<Fence>;

    fn next(&mut self) -> Option<Self::Item> {
        let leaf = match self.unvisited_head.take() {
            // SAFETY: `head` is valid, and the cursor holds no reference yet.
            Some(head) => unsafe {
                bindings::dma_fence_unwrap_first(head.as_raw(), &mut self.cursor)
            },
            None if self.cursor.chain.is_null() => return None,
            // SAFETY: The cursor is in use, by the type's invariant.
            None => unsafe { bindings::dma_fence_unwrap_next(&mut self.cursor) },
        };
        // SAFETY: The cursor keeps `leaf` alive until its next step.
        (!leaf.is_null()).then(|| unsafe { Fence::from_raw(leaf) }.into())
    }
}

impl Drop for Leaves<'_> {
    fn drop(&mut self) {
        // SAFETY: This is null or the cursor's own reference, by the type's invariant.
        drop(unsafe { Fence::adopt(self.cursor.chain) });
    }
}
