// SPDX-License-Identifier: GPL-2.0

//! DMA fences.
//!
//! A [`Fence`] is the view that everyone shares: it can be queried, waited for and given a
//! [`FenceCallback`], but not signalled. Only its one owner can signal it: a [`DriverFence`] from a
//! [`FenceContext`]. `Documentation/dma-fence.rst` lists the rules and how each is kept.
//!
//! Lock order: the caller's locks, a chain's lock, an array's lock, a plain fence's lock, then
//! whatever a [`FenceHandler`] or [`FenceOps`] takes. No two plain fences are locked at once.
//!
//! C header: `include/linux/dma-fence.h`
//!
//! # Examples
//!
//! A driver names its timeline, makes a fence for a job, shares it, and signals it.
//!
//! ```
//! use crate::kapi::dma_fence::*;
//!
//! struct Ring;
//!
//! #[vtable]
//! impl FenceOps for Ring {
//!     fn driver_name(&self) -> &CStr {
//!         c"example"
//!     }
//!
//!     fn timeline_name(&self) -> &CStr {
//!         c"ring"
//!     }
//! }
//!
//! let mut context = FenceContext::new(|_id| Ok(Ring), GFP_KERNEL)?;
//! let memory = DriverFenceAllocation::new(GFP_KERNEL)?;
//!
//! // Once others can see the fence, nothing on the way to its signal may wait for memory.
//! let _section = SignallingSection::begin();
//! let owner = context.new_fence(memory);
//! let fence = kernel::sync::aref::ARef::from(owner.as_fence());
//! assert_eq!(fence.status(), FenceStatus::Pending);
//!
//! owner.signal(Ok(()));
//! assert_eq!(fence.status(), FenceStatus::Signaled);
//! # Ok::<(), Error>(())
//! ```

mod array;
mod callback;
mod chain;
mod context;
mod describe;
mod driver;
mod fence;
mod ops;
mod signalling;
#[cfg(kunit)]
pub mod testing;
mod unwrap;
mod wait;

pub use self::{
    array::FenceArray,
    callback::{AlreadySignaled, FenceCallback, FenceHandler},
    chain::{ChainWalk, FenceChain, FenceChainAllocation},
    context::FenceContext,
    driver::{DriverFence, DriverFenceAllocation},
    fence::{DifferentContexts, Fence, FenceStatus},
    ops::{quiesce, FenceOps},
    signalling::SignallingSection,
    unwrap::Leaves,
    wait::{WaitError, WaitMode},
};
