// SPDX-License-Identifier: GPL-2.0

//! A tiler heap, at the moment at which Panthor has answered a request to grow it.

use super::layout;
use super::vm::Vm;
use crate::kapi::bindings;

/// The size of a tiler heap.
#[derive(Clone, Copy)]
pub struct Heap {
    /// The [identity](Vm::identity) of the address space that it is in.
    pub vm: u64,
    /// The chunks that it holds.
    pub chunks: u32,
    /// The most that it may hold.
    pub most_chunks: u32,
    /// The bytes in each.
    pub chunk_size: u32,
    /// It does not grow while more passes than these are under way.
    pub most_passes: u32,
}

/// Describes the heap at the GPU `address`, unless there is none, or the pool is being changed.
///
/// # Safety
///
/// The caller holds a reference to `pool`.
pub(super) unsafe fn try_describe(
    pool: *mut layout::panthor_heap_pool,
    address: u64,
) -> Option<Heap> {
    // SAFETY: The pool is live. Under its lock, it has its VM and its contexts until it is destroyed,
    // and no heap leaves it. Only a heap's count changes then, in one write.
    unsafe {
        let lock = &raw mut (*pool).lock;
        if bindings::down_read_trylock(lock) == 0 {
            return None;
        }
        let describe = || {
            let vm = Some((*pool).vm).filter(|vm| !vm.is_null())?;
            // Each heap's context takes whole lines of the GPU's cache.
            let line = 1_u64.checked_shl((*(*pool).ptdev).gpu_info.l2_features & 0xff)?;
            let stride = u64::from(layout::HEAP_CONTEXT_SIZE).checked_next_multiple_of(line)?;
            let offset = address.checked_sub((*(*pool).gpu_contexts).va_node.start)?;
            let entry = bindings::xa_load(&raw mut (*pool).xa, (offset / stride).try_into().ok()?);
            let heap = Some(entry.cast::<layout::panthor_heap>()).filter(|heap| !heap.is_null())?;
            Some(Heap {
                vm: Vm::new(vm).identity(),
                chunks: (&raw const (*heap).chunk_count).read_volatile(),
                most_chunks: (*heap).max_chunks,
                chunk_size: (*heap).chunk_size,
                most_passes: (*heap).target_in_flight,
            })
        };
        let heap = describe();
        bindings::up_read(lock);
        heap
    }
}
