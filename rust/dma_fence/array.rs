// SPDX-License-Identifier: GPL-2.0

//! A fence that signals when all of its members have.
//!
//! C header: `include/linux/dma-fence-array.h`

use super::fence::Fence;
use crate::kapi::bindings;
use core::{ops::Deref, ptr::NonNull, slice};
use kernel::{
    prelude::*,
    sync::aref::{ARef, AlwaysRefCounted},
    types::Opaque,
};

/// A fixed set of fences, none of them an array or a chain.
///
/// Once signalling is enabled, it takes on the first error among its members.
///
/// # Invariants
///
/// The array is initialised, and the reference count of its fence is not zero.
///
/// # Examples
///
/// An array signals with the last of its members.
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
/// let owner = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
/// let array = FenceArray::new(&[&Fence::stub(), owner.as_fence()])?;
/// assert_eq!(array.members().len(), 2);
/// assert!(!array.is_signaled());
///
/// owner.signal(Err(EIO));
/// assert_eq!(array.deep_status(), FenceStatus::Failed(EIO));
/// # Ok::<(), Error>(())
/// ```
#[repr(transparent)]
pub struct FenceArray(Opaque<bindings::dma_fence_array>);

// The casts between `Fence` and `FenceArray` rely on this.
static_assert!(core::mem::offset_of!(bindings::dma_fence_array, base) == 0);

// SAFETY: It is a `Fence`.
unsafe impl Send for FenceArray {}

// SAFETY: It is a `Fence`, and its list of members is constant.
unsafe impl Sync for FenceArray {}

// SAFETY: An array lives as long as its fence.
unsafe impl AlwaysRefCounted for FenceArray {
    fn inc_ref(&self) {
        Fence::inc_ref(self);
    }

    unsafe fn dec_ref(array: NonNull<Self>) {
        // SAFETY: The caller's reference is one to the array's fence.
        unsafe { Fence::dec_ref(array.cast()) }
    }
}

impl Deref for FenceArray {
    type Target = Fence;

    fn deref(&self) -> &Fence {
        // SAFETY: An array starts with its fence, which is valid by the type's invariant.
        unsafe { Fence::from_raw(self.0.get().cast()) }
    }
}

/// Returns how many `fences` there are, if the kernel can allocate a callback for each without
/// a warning.
pub(super) fn checked_count(fences: &[&Fence]) -> Result<u16> {
    match u16::try_from(fences.len()) {
        Ok(0) => Err(EINVAL),
        Ok(count) => Ok(count),
        Err(_) => Err(E2BIG),
    }
}

impl FenceArray {
    /// Makes an array in a context of its own. Allocates with `GFP_KERNEL`.
    ///
    /// Fails with `EINVAL` if there is no member or one is a container, which [`Fence::merge`]
    /// would flatten, and with `E2BIG` if there are more than 65,535.
    pub fn new(members: &[&Fence]) -> Result<ARef<Self>> {
        let count = checked_count(members)?;
        if members.iter().any(|member| member.is_container()) {
            return Err(EINVAL);
        }
        let mut list = KVec::with_capacity(members.len(), GFP_KERNEL)?;
        for member in members {
            list.push_within_capacity(member.as_raw())?;
        }
        // SAFETY: The count is positive.
        let array = unsafe { bindings::dma_fence_array_alloc(count.into()) };
        let array = NonNull::new(array).ok_or(ENOMEM)?;

        members.iter().for_each(|member| member.inc_ref());
        let (list, ..) = list.into_raw_parts();
        // SAFETY: `array` has room for `count` members. It takes over `list`, which comes from
        // `kmalloc` and holds that many plain fences, and the reference to each that was just
        // taken. Its own first reference passes to the `ARef`.
        unsafe {
            let context = bindings::dma_fence_context_alloc(1);
            bindings::dma_fence_array_init(array.as_ptr(), count.into(), list, context, 1);
            Ok(ARef::from_raw(array.cast()))
        }
    }

    /// Returns the members, signalled or not, in the order in which they were given.
    pub fn members(&self) -> &[&Fence] {
        let array = self.0.get();
        // SAFETY: The array owns a constant list of `num_fences` pointers, and a reference to the
        // fence behind each. A `&Fence` is such a pointer.
        unsafe { slice::from_raw_parts((*array).fences.cast(), (*array).num_fences as usize) }
    }
}

impl Fence {
    /// Returns whether the fence is an array or a chain.
    pub fn is_container(&self) -> bool {
        self.as_array().is_some() || self.as_chain().is_some()
    }

    /// Returns the array that this fence is, if it is one.
    pub fn as_array(&self) -> Option<&FenceArray> {
        // SAFETY: The fence is valid. An array keeps its operations when it signals.
        let is_array = unsafe { bindings::dma_fence_is_array(self.as_raw()) };
        // SAFETY: The fence is the start of an array.
        is_array.then(|| unsafe { &*self.as_raw().cast() })
    }
}
