// SPDX-License-Identifier: GPL-2.0

//! Finding memory for a tiler that has none: from the driver, or else from the group's streams.

use super::interface::{Blocks, Handshake};
use super::queue::Queue;
use super::seat::Seat;
use crate::hardware::Hardware;
use crate::work::Heap;
use gpu_mailbox::{HeapWait, Incident};
use gpu_stream::Unmapped;

const OUT_OF_MEMORY: u32 = 1 << 26;

// The stream's input block.
const NEW_CHUNK: u64 = 0x20;

// The stream's output block.
pub(super) const PASSES: [u64; 3] = [0xc0, 0xc4, 0xcc];
pub(super) const HEAP: u64 = 0xd0;

/// Takes back a request of the slot's former group that the driver never answered.
pub(super) fn withdraw(stream: Blocks<'_>) -> Result<(), Unmapped> {
    let unanswered = stream.outstanding(Handshake::Request)? & OUT_OF_MEMORY;
    stream.toggle(Handshake::Request, unanswered)
}

/// Takes the next step for a tiler that waits for `heap`, and tells whether it made one.
pub(super) fn pursue(
    heap: &mut Heap,
    seat: Seat,
    queues: &mut [Queue],
    hardware: &mut Hardware,
) -> Result<bool, Unmapped> {
    let (Some(wait), Some(user)) = (heap.state.wait, heap.user) else {
        return Ok(false);
    };
    let stream = seat.stream(&hardware.ram, user);
    match wait {
        HeapWait::Driver if !heap.has_asked => {
            let counts = [heap.state.begun, heap.state.tiled, heap.state.drawn];
            for (field, count) in PASSES.into_iter().zip(counts) {
                stream.put(field, count)?;
            }
            stream.put(HEAP, heap.state.context)?;
            stream.signal(Handshake::Request, OUT_OF_MEMORY)?;
            seat.interrupt(user, hardware)?;
            heap.has_asked = true;
        }
        HeapWait::Driver if stream.outstanding(Handshake::Request)? & OUT_OF_MEMORY == 0 => {
            let is_granted = stream.get::<u64>(NEW_CHUNK)? != 0;
            heap.take_answer(is_granted);
            if !is_granted {
                hardware.record(Incident::Refusal(seat.place(user), heap.state.context));
            }
        }
        HeapWait::EarlierPasses | HeapWait::Handler => {
            heap.state.wait = heap.wait_after_refusal();
            if heap.state.wait == Some(HeapWait::Handler) && hardware.behaviour.run_heap_handler {
                if let Some(index) = queues.iter_mut().position(Queue::enter_heap_handler) {
                    heap.state.wait = Some(HeapWait::EndOfHandler(index));
                    heap.state.handler_runs += 1;
                }
            }
        }
        HeapWait::EndOfHandler(index) if !queues[index].is_in_handler() => heap.state.wait = None,
        HeapWait::Driver | HeapWait::EndOfHandler(_) => {}
    }
    Ok(heap.state.wait != Some(wait))
}
