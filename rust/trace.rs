// SPDX-License-Identifier: GPL-2.0

//! The events of `include/trace/events/mali_csf_sync.h`.

use super::bindings;
use super::dma_fence::Fence;
use kernel::prelude::*;

/// Emits the events of one KCPU queue.
pub struct QueueTracer(bindings::kcpu_trace_queue);

macro_rules! object_events {
    ($($(#[$doc:meta])* $name:ident => $helper:ident,)*) => {$(
        $(#[$doc])*
        pub fn $name(&self, address: u64, value: u64, error: bool) {
            // SAFETY: The event only reads the structure, during the call.
            unsafe { bindings::$helper(&self.0, address, value, error) };
        }
    )*};
}

macro_rules! fence_events {
    ($($(#[$doc:meta])* $name:ident => $helper:ident,)*) => {$(
        $(#[$doc])*
        pub fn $name(&self, fence: &Fence, result: Result) {
            let error = result.err().map_or(0, Error::to_errno);
            // SAFETY: The event only reads the structure, during the call.
            unsafe { bindings::$helper(&self.0, fence.context(), fence.seqno(), error) };
        }
    )*};
}

impl QueueTracer {
    /// Creates the tracer of queue `id` in a context of process `tgid`.
    pub fn new(tgid: u32, context: u32, id: u8) -> Self {
        Self(bindings::kcpu_trace_queue { tgid, context, id })
    }

    /// A command of this type was accepted.
    pub fn enqueue(&self, command: u8) {
        // SAFETY: The event only reads the structure, during the call.
        unsafe { bindings::trace_kcpu_enqueue(&self.0, command) };
    }

    object_events! {
        /// The queue has reached its wait for an object and this argument.
        cqs_wait_start => trace_kcpu_cqs_wait_start,
        /// The queue has passed that wait.
        cqs_wait_end => trace_kcpu_cqs_wait_end,
        /// The queue has left this value in an object.
        cqs_set => trace_kcpu_cqs_set,
    }

    fence_events! {
        /// The queue has reached its wait for a fence.
        fence_wait_start => trace_kcpu_fence_wait_start,
        /// The queue has passed that wait.
        fence_wait_end => trace_kcpu_fence_wait_end,
        /// The queue is signalling its fence.
        fence_signal => trace_kcpu_fence_signal,
        /// The queue's fence is overdue.
        fence_timeout => trace_kcpu_fence_timeout,
    }
}
