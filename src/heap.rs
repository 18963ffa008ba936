// SPDX-License-Identifier: GPL-2.0

//! The heap behind [`List`](crate::analysis::list::List).
//!
//! Snapshots are taken on the way to a fence's signal, and under locks that are on that way, so
//! they may not wait for memory reclaim.

use crate::analysis::list::OutOfMemory;
use kernel::alloc::flags::{GFP_NOWAIT, __GFP_NOWARN};

pub(crate) use kernel::alloc::KVVec as Vec;

pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Result<(), OutOfMemory> {
    vec.push(item, GFP_NOWAIT | __GFP_NOWARN)
        .map_err(|_| OutOfMemory)
}
