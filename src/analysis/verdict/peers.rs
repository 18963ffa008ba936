// SPDX-License-Identifier: GPL-2.0

//! Makes one finding of the roots that wait in vain for the same object or fence.

use super::super::list::{List, OutOfMemory};
use super::super::sort::sort_by_key;
use super::objects::Key;
use super::{Hold, Verdict};

/// Returns what `hold` waits for, if it is a root because no queue provides that.
fn lack(hold: &Hold<'_>) -> Option<Key> {
    match hold.cause?.verdict {
        Verdict::NoWriter | Verdict::ForeignFence => Key::of(hold.queue.space, hold.awaited?),
        _ => None,
    }
}

pub(super) fn join(holds: &mut [Hold<'_>]) -> Result<(), OutOfMemory> {
    let roots = holds.iter().enumerate();
    let mut roots = List::collect(roots.filter_map(|(index, hold)| Some((lack(hold)?, index))))?;
    // A queue that has come to its wait leads those that have not.
    sort_by_key(&mut roots, |&(lack, index)| {
        (lack, holds[index].ahead, holds[index].queue.id)
    });
    for peers in roots.chunk_by(|a, b| a.0 == b.0) {
        for &(_, peer) in peers {
            holds[peer].root = peers[0].1;
        }
    }
    for index in 0..holds.len() {
        holds[index].root = holds[holds[index].end].root;
    }
    Ok(())
}
