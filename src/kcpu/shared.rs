// SPDX-License-Identifier: GPL-2.0

//! What the queues of one context share.

use super::memory::MemoryMap;
use super::waiters::Waiters;
use crate::kapi::awake_clock::AwakeClock;
use kernel::sync::Arc;

/// The part of a context that a running queue uses, under the context's lock.
pub(super) struct Shared {
    pub(super) memory: MemoryMap,
    pub(super) waiters: Waiters,
    pub(super) clock: Arc<AwakeClock>,
    /// A context event is to be raised before the lock is released.
    pub(super) event: bool,
}
