// SPDX-License-Identifier: GPL-2.0

//! The tiler heaps that Panthor has lately refused to grow. It logs nothing of that.

use crate::analysis::snapshot::incident::HeapRefusal;
use crate::observe::driver::VmId;

const MOST_HEAPS: usize = 32;

#[derive(Clone, Copy)]
struct Refused {
    vm: VmId,
    at_ms: u64,
    refusal: HeapRefusal,
}

/// A heap is here for as long as its last request was refused, unless others crowd it out.
#[derive(Default)]
pub struct Heaps([Option<Refused>; MOST_HEAPS]);

impl Heaps {
    /// Notes that the heap at `address` has been given a chunk.
    pub fn grant(&mut self, vm: VmId, address: u64) {
        self.take(vm, address);
    }

    /// Notes a `refusal`, and counts it with the earlier ones of its heap.
    pub fn refuse(&mut self, vm: VmId, mut refusal: HeapRefusal, at_ms: u64) {
        if let Some(earlier) = self.take(vm, refusal.address) {
            refusal.refused = refusal.refused.saturating_add(earlier.refusal.refused);
        }
        let places = self.0.iter_mut();
        if let Some(oldest) = places.min_by_key(|place| place.map(|old| old.at_ms)) {
            *oldest = Some(Refused { vm, at_ms, refusal });
        }
    }

    fn take(&mut self, vm: VmId, address: u64) -> Option<Refused> {
        let is_same = |old: &mut Refused| (old.vm, old.refusal.address) == (vm, address);
        self.0.iter_mut().find_map(|place| place.take_if(is_same))
    }

    /// Returns the last answer for the heap at `address`, if it was a refusal no older than `since_ms`.
    pub fn refusal(&self, vm: VmId, address: u64, since_ms: u64) -> Option<HeapRefusal> {
        let mut all = self.0.iter().flatten();
        let found = all.find(|old| (old.vm, old.refusal.address) == (vm, address))?;
        (found.at_ms >= since_ms).then_some(found.refusal)
    }
}
