// SPDX-License-Identifier: GPL-2.0

//! Makes one finding of the roots that wait in vain for the same object, fence or `VkEvent`.

use super::super::list::{List, OutOfMemory};
use super::super::snapshot::{Health, Purpose, SyncAccess};
use super::super::sort::sort_by_key;
use super::objects::Key;
use super::{Awaited, Hold, Verdict};

/// Returns the first word of the `VkEvent` that `hold` waits for, if it waits for one.
fn event(hold: &Hold<'_>) -> Option<Key> {
    let Awaited::Object(wait @ SyncAccess { purpose, width, .. }) = hold.awaited? else {
        return None;
    };
    let address = wait.address.filter(|_| *purpose == Some(Purpose::Event))?;
    let first = address - address % Purpose::EVENT_SIZE;
    Some(Key::Object(hold.queue.space, first, *width))
}

/// Returns the verdict of the hold at `index` and what it lacks, if others may lack that too.
///
/// Each stream of a `VkQueue` waits for, and sets, its own word of an event. So one mistake with an
/// event leaves up to three roots, or three cycles.
fn lack(holds: &[Hold<'_>], index: usize) -> Option<(Verdict, Key)> {
    let hold = &holds[index];
    let verdict = hold.cause?.verdict;
    let key = match verdict {
        Verdict::NoWriter | Verdict::ForeignFence => {
            event(hold).or(Key::of(hold.queue.space, hold.awaited?))
        }
        Verdict::SelfDeadlock => event(hold),
        Verdict::Cycle => {
            let next = |&at: &usize| holds[at].next.filter(|&next| next != index);
            let cycle = core::iter::successors(Some(index), next);
            cycle.filter_map(|at| event(&holds[at])).min()
        }
        _ => None,
    };
    Some((verdict, key?))
}

pub(super) fn join(holds: &mut [Hold<'_>]) -> Result<(), OutOfMemory> {
    let roots = (0..holds.len()).filter_map(|index| Some((lack(holds, index)?, index)));
    let mut roots = List::collect(roots)?;
    // A queue that is alive leads those that were ended, and one that has come to its wait leads
    // those that have not.
    sort_by_key(&mut roots, |&(lack, index)| {
        let Hold { queue, ahead, .. } = holds[index];
        (lack, queue.health == Health::TimedOut, ahead, queue.id)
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
