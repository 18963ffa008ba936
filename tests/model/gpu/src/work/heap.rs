// SPDX-License-Identifier: GPL-2.0

//! A tiler heap: which passes hold its chunks.

use crate::mmu::View;
use gpu_mailbox::{HeapState, HeapWait};
use gpu_stream::HeapStep;
use std::collections::BTreeMap;

const TILER_CONTEXT_HEAP: u64 = 24;
const HEAP_FIRST_CHUNK: u64 = 8;
/// A link to a chunk has the chunk's size in these bits.
const CHUNK_SIZE: u64 = 0xfff;
/// The most chunks that are counted, in case their list loops.
const MOST_CHUNKS: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Heap {
    pub(crate) state: HeapState,
    /// The queue that takes chunks from this heap, once a queue has taken any.
    pub(crate) user: Option<usize>,
    /// Whether the driver has been told of the present request.
    pub(crate) has_asked: bool,
    drawn_at_refusal: u32,
    /// The chunks of each pass, by its number.
    held: BTreeMap<u32, u32>,
}

/// The chunks that a draw has yet to fill.
pub(super) struct Need {
    pub(super) chunks: u32,
    pub(super) heap: u64,
    pub(super) pass: u32,
    pub(super) tiler_context: u64,
}

impl Heap {
    pub(super) fn new(context: u64) -> Self {
        let mut heap = Self::default();
        heap.state.context = context;
        heap
    }

    pub(super) fn note(&mut self, step: HeapStep) {
        let state = &mut self.state;
        match step {
            HeapStep::PassBegun => state.begun += 1,
            HeapStep::PassTiled => state.tiled += 1,
            HeapStep::ChunksFreed => {
                state.free += self.held.remove(&(state.drawn + 1)).unwrap_or(0)
            }
            HeapStep::PassDrawn => state.drawn += 1,
        }
    }

    /// Meets as much of `need` as the free chunks allow, and asks for a new chunk for the rest.
    pub(super) fn supply(&mut self, need: &mut Need, queue: usize, memory: View<'_>) {
        let state = &mut self.state;
        if self.user.is_none() {
            state.chunks = count_first_chunks(need.tiler_context, memory);
            state.free = state.chunks;
        }
        if state.wait.is_none() {
            let taken = need.chunks.min(state.free);
            state.free -= taken;
            need.chunks -= taken;
            *self.held.entry(need.pass).or_default() += taken;
            state.wait = (need.chunks > 0).then_some(HeapWait::Driver);
            self.user = Some(queue);
        }
    }

    pub(crate) fn take_answer(&mut self, is_granted: bool) {
        let state = &mut self.state;
        if is_granted {
            state.grants += 1;
            state.chunks += 1;
            state.free += 1;
            state.wait = None;
        } else {
            state.refusals += 1;
            self.drawn_at_refusal = state.drawn;
            self.state.wait = self.wait_after_refusal();
        }
        self.has_asked = false;
    }

    /// What the tiler waits for after a chunk was refused. With nothing to wait for, it asks again.
    pub(crate) fn wait_after_refusal(&self) -> Option<HeapWait> {
        let state = &self.state;
        if state.free > 0 || state.drawn != self.drawn_at_refusal {
            None
        } else if state.tiled > state.drawn {
            Some(HeapWait::EarlierPasses)
        } else {
            Some(HeapWait::Handler)
        }
    }
}

/// Follows the list of chunks that the driver made the heap with.
fn count_first_chunks(tiler_context: u64, memory: View<'_>) -> u32 {
    let load = |base: u64, offset| memory.load::<u64>(base.wrapping_add(offset)).ok();
    let chunk = |link: Option<u64>| Some(link? & !CHUNK_SIZE).filter(|&address| address != 0);
    let descriptor = load(tiler_context, TILER_CONTEXT_HEAP);
    let first = chunk(descriptor.and_then(|descriptor| load(descriptor, HEAP_FIRST_CHUNK)));
    let chunks = std::iter::successors(first, |&previous| chunk(load(previous, 0)));
    chunks.take(MOST_CHUNKS).count() as u32
}

/// The heaps of a group, by the addresses of their contexts.
#[derive(Default)]
pub(crate) struct Heaps(BTreeMap<u64, Heap>);

impl Heaps {
    pub(super) fn get(&mut self, context: u64) -> &mut Heap {
        (self.0.entry(context)).or_insert_with(|| Heap::new(context))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Heap> {
        self.0.values_mut()
    }

    pub(crate) fn states(&self) -> Vec<HeapState> {
        let used = self.0.values().filter(|heap| heap.user.is_some());
        used.map(|heap| heap.state).collect()
    }
}
