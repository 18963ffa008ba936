// SPDX-License-Identifier: GPL-2.0

//! The tiler heaps that Panthor has lately refused to grow. It logs nothing of that.

use crate::analysis::snapshot::incident::{HeapLimits, HeapRefusal};
use crate::kapi::panthor::{Heap, VmId};

const MOST_HEAPS: usize = 32;

#[derive(Clone, Copy)]
struct Refused {
    vm: VmId,
    at_ms: u64,
    refusal: HeapRefusal,
}

/// A heap is here for as long as its last request was refused, unless others crowd it out.
#[derive(Default)]
pub(super) struct Heaps([Option<Refused>; MOST_HEAPS]);

impl Heaps {
    pub(super) fn answer(
        &mut self,
        (address, heap): (u64, Heap),
        (passes, tiled_passes): (u32, u32),
        is_granted: bool,
        now_ms: u64,
    ) {
        let is_same = |it: &mut Refused| (it.vm, it.refusal.address) == (heap.vm, address);
        let earlier = self.0.iter_mut().find_map(|place| place.take_if(is_same));
        let oldest = self
            .0
            .iter_mut()
            .min_by_key(|place| place.map(|it| it.at_ms));
        if let Some(place) = oldest.filter(|_| !is_granted) {
            let refusal = HeapRefusal {
                address,
                refused: earlier.map_or(0, |it| it.refusal.refused).saturating_add(1),
                limits: Some(HeapLimits {
                    chunks: heap.chunks,
                    most_chunks: heap.most_chunks,
                    chunk_size: heap.chunk_size,
                    most_passes: heap.most_passes,
                }),
                passes,
                tiled_passes,
            };
            *place = Some(Refused {
                vm: heap.vm,
                at_ms: now_ms,
                refusal,
            });
        }
    }

    /// Returns the last answer for the heap at `address`, if it was a refusal no older than `since_ms`.
    pub(super) fn refusal(&self, vm: VmId, address: u64, since_ms: u64) -> Option<HeapRefusal> {
        let mut all = self.0.iter().flatten();
        let found = all.find(|it| (it.vm, it.refusal.address) == (vm, address));
        found.filter(|it| it.at_ms >= since_ms).map(|it| it.refusal)
    }

    pub(super) fn forget(&mut self, vm: VmId) {
        for place in &mut self.0 {
            place.take_if(|it| it.vm == vm);
        }
    }
}
