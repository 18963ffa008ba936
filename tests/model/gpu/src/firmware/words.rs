// SPDX-License-Identifier: GPL-2.0

//! Reads a slot's output blocks back for the tests.

use super::exception::{FATAL, RECOVERABLE};
use super::interface::{Blocks, Handshake, STREAMS};
use super::{group, heap_request, progress, status};
use crate::mmu::View;
use gpu_mailbox::{SlotWords, StreamWords};
use gpu_stream::Unmapped;

const EVENTS: u32 = 0xfc00_0000;

pub(super) fn of_slot(mcu: View<'_>, slot: usize) -> Result<SlotWords, Unmapped> {
    let blocks = Blocks::group(mcu, slot);
    let streams = (0..STREAMS).map(|index| of_stream(Blocks::stream(mcu, slot, index)));
    Ok(SlotWords {
        cores_held: blocks.shown(group::CORES_HELD)?,
        late_engine: blocks.shown(progress::LATE_ENGINE)?,
        streams: streams.collect::<Result<_, _>>()?,
    })
}

fn of_stream(stream: Blocks<'_>) -> Result<StreamWords, Unmapped> {
    let [begun, tiled, drawn] = heap_request::PASSES.map(|field| stream.shown(field));
    Ok(StreamWords {
        events: stream.outstanding(Handshake::Request)? & EVENTS,
        command_pointer: stream.shown(status::COMMAND_POINTER)?,
        wait: stream.shown(status::WAIT)?,
        resources: stream.shown(status::RESOURCES)?,
        busy_slots: stream.shown(status::SCOREBOARDS)?,
        blocked_reason: stream.shown(status::BLOCKED_REASON)?,
        fault: RECOVERABLE.shown(stream)?,
        fatal: FATAL.shown(stream)?,
        passes: [begun?, tiled?, drawn?],
        heap: stream.shown(heap_request::HEAP)?,
    })
}
