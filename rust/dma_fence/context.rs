// SPDX-License-Identifier: GPL-2.0

//! Timelines of our own fences.

use super::{
    driver::{DriverFence, DriverFenceAllocation, Newest},
    fence::Fence,
    ops::{FenceOps, SharedOps},
};
use crate::kapi::bindings;
use kernel::{alloc::Flags, prelude::*, sync::aref::ARef};

/// A timeline, which numbers its fences from 1 and signals them in that order.
///
/// Dropping it neither waits nor affects its fences. The module cannot be unloaded while a context
/// or one of its [`DriverFence`]s exists.
pub struct FenceContext<T: FenceOps> {
    shared: ARef<SharedOps<T>>,
    id: u64,
    last_seqno: u64,
    newest: Newest<T>,
}

impl<T: FenceOps> FenceContext<T> {
    /// Makes a context. `ops` is given its number, which names often include.
    ///
    /// Fails with `ENODEV` if the module is being unloaded.
    pub fn new(ops: impl FnOnce(u64) -> Result<T>, flags: Flags) -> Result<Self> {
        // SAFETY: The count is not zero.
        let id = unsafe { bindings::dma_fence_context_alloc(1) };
        Ok(Self {
            shared: SharedOps::new(ops(id)?, flags)?,
            id,
            last_seqno: 0,
            newest: Newest::NONE,
        })
    }

    /// Returns the number that [`Fence::context`] gives for its fences.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Returns the implementation, which has the real names even after a fence has signalled.
    pub fn ops(&self) -> &T {
        &self.shared.ops
    }

    /// Makes the next fence. This neither fails nor sleeps.
    pub fn new_fence(&mut self, memory: DriverFenceAllocation<T>) -> DriverFence<T> {
        // At one fence a nanosecond, this would take five centuries to wrap.
        self.last_seqno = self.last_seqno.wrapping_add(1);
        let shared = self.shared.clone();
        DriverFence::new(memory, shared, self.id, self.last_seqno, &mut self.newest)
    }

    /// Makes the next fence for work that has already succeeded, and signals it in its turn.
    ///
    /// This costs less than [`Self::new_fence`] and a signal, if no older fence is pending.
    #[inline]
    pub fn new_signaled_fence(&mut self, memory: DriverFenceAllocation<T>) -> ARef<Fence> {
        if self.newest.is_retired() {
            self.last_seqno = self.last_seqno.wrapping_add(1);
            return memory.into_signaled(&self.shared, self.id, self.last_seqno);
        }
        let owner = self.new_fence(memory);
        let fence = owner.as_fence().into();
        owner.signal(Ok(()));
        fence
    }
}
