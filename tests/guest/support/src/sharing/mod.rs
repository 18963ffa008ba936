// SPDX-License-Identifier: GPL-2.0

//! Sync objects that KCPU and GPU queues share. Everything here panics on failure.

mod chain;
mod shared;

pub use chain::{Chain, Link};
pub use shared::{nudge, sync_probes, Shared};
