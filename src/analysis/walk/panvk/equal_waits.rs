// SPDX-License-Identifier: GPL-2.0

//! Tells apart waits that have the same operands. Panthor records only the operands of a blocked
//! wait, so by its records alone any of them might be the one that blocks.

use super::super::objects::ObjectReader;
use super::super::position::{LocatedQueue, Position};
use super::super::term::Term;
use super::super::trace::TracedSync;
use super::layout::{is_event_wait, purpose, Streams, EVENT_WORD_SIZE, WORK_SLOTS};
use crate::analysis::capture::input::BlockedWait;
use crate::analysis::snapshot::{Purpose, SyncOp};

/// The bytes in a queue's ring of descriptors.
const DESCRIPTOR_RING_SIZE: i64 = 512 << 10;

/// Finds which of several waits for its own word of an event blocks stream `index`.
///
/// No other stream writes that word. So a wait cannot block if the stream has set the word, or has
/// passed a wait for it, and has not reset it since.
pub(super) fn narrow_event(index: usize, stream: &mut LocatedQueue<'_>) {
    let (Position::AtOrAfter(_), Some(wait)) =
        (stream.deduced.position, stream.queue.evidence.wait())
    else {
        return;
    };
    let is_own_word = wait.address % Purpose::EVENT_SIZE == index as u64 * EVENT_WORD_SIZE;
    if !(is_event_wait(wait) && is_own_word && stream.sees_whole_job()) {
        return;
    }
    let mut is_set = false;
    let may_block = |&(_, traced): &(usize, &TracedSync)| {
        if traced.address() != Some(Term::constant(wait.address)) {
            return false;
        }
        let was_set = is_set;
        is_set = traced.op.is_wait() || traced.argument() == Some(Term::constant(1));
        !was_set && stream.fits(traced, &stream.deduced.bindings)
    };
    let found = only(stream.syncs_of_job().filter(may_block));
    if let Some((at, _)) = found.filter(|(_, traced)| !traced.repeats) {
        stream.deduced.position = Position::At(at);
    }
}

/// Returns the pointer to the descriptor ring's object, and the wait, if `stream` is blocked on that.
pub(super) fn descriptor_ring<'a>(stream: &LocatedQueue<'a>) -> Option<(Term, &'a BlockedWait)> {
    let (Position::At(at) | Position::AtOrAfter(at)) = stream.deduced.position else {
        return None;
    };
    let first = stream.trace.syncs.get(at)?;
    (purpose(first) == Some(Purpose::DescriptorRing)).then_some(())?;
    let mut candidates = stream.candidates(&stream.deduced.bindings);
    candidates
        .all(|(_, traced)| traced.address() == first.address())
        .then_some(())?;
    Some((first.address()?, stream.queue.evidence.wait()?))
}

/// Finds which of its waits for room in the descriptor ring blocks the tiler's stream.
///
/// The ring is empty once all work is done. So its free bytes, plus those that the fragment stream
/// will release, less those that the tiler will take, are its size.
pub(super) fn narrow_descriptor_ring(streams: &mut Streams<'_>, reader: &mut ObjectReader<'_>) {
    let [tiler, fragment, _] = streams;
    if let Position::AtOrAfter(_) = tiler.deduced.position {
        if let Some(at) = wait_for_room(tiler, fragment, reader) {
            tiler.deduced.position = Position::At(at);
        }
    }
}

fn wait_for_room(
    tiler: &LocatedQueue<'_>,
    fragment: &LocatedQueue<'_>,
    reader: &mut ObjectReader<'_>,
) -> Option<usize> {
    let (ring, wait) = descriptor_ring(tiler)?;
    let free = reader
        .object(wait.address, wait.width)
        .filter(|live| !live.possibly_old)?;
    let is_added = |traced: &TracedSync| traced.op == SyncOp::Add && traced.address() == Some(ring);
    let added = |traced: &TracedSync| match is_added(traced) {
        true => Some(i64::from(traced.argument()?.certain()? as i32)),
        false => Some(0),
    };
    let Position::At(at) = fragment.deduced.position else {
        return None;
    };
    let is_whole = [tiler, fragment]
        .iter()
        .all(|stream| stream.trace.truncated.is_none());
    (is_whole && !fragment.in_flight(at, WORK_SLOTS).any(is_added)).then_some(())?;

    let released: i64 = fragment
        .trace
        .syncs
        .get(at..)?
        .iter()
        .map(added)
        .sum::<Option<_>>()?;
    let mut at_the_end = free.value as i64 + released;
    for (index, traced) in tiler.trace.syncs.iter().enumerate().rev() {
        at_the_end += added(traced)?;
        if at_the_end == DESCRIPTOR_RING_SIZE && tiler.fits(traced, &tiler.deduced.bindings) {
            return (tiler.syncs_of_job().any(|(at, _)| at == index)).then_some(index);
        }
    }
    None
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    let first = items.next()?;
    items.next().is_none().then_some(first)
}
