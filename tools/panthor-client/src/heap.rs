// SPDX-License-Identifier: GPL-2.0

//! The memory that the tiler keeps its lists in.

use crate::uapi::{HeapCreate, HeapDestroy, Ioctl};
use crate::Vm;
use std::io;

/// How a tiler heap starts, and how far Panthor lets it grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeapLimits {
    /// The bytes in a chunk, from 128 KiB to 8 MiB.
    pub chunk_size: u32,
    /// The chunks that it starts with.
    pub first_chunks: u32,
    /// The most that it may have.
    pub most_chunks: u32,
    /// With more passes than this begun and not drawn, it does not grow.
    pub passes_in_flight: u32,
}

/// A tiler heap. Drop it after the groups that use it.
pub struct Heap {
    vm: Vm,
    handle: u32,
    context: u64,
    first_chunk: u64,
}

impl Heap {
    /// Creates a heap.
    pub fn new(vm: &Vm, limits: HeapLimits) -> io::Result<Self> {
        let create = HeapCreate {
            vm: vm.id(),
            first_chunks: limits.first_chunks,
            chunk_size: limits.chunk_size,
            most_chunks: limits.most_chunks,
            passes_in_flight: limits.passes_in_flight,
            ..Default::default()
        };
        let created = create.call(vm.device())?;
        Ok(Self {
            vm: vm.clone(),
            handle: created.handle,
            context: created.context,
            first_chunk: created.first_chunk,
        })
    }

    /// The address that HEAP_SET takes.
    pub fn context(&self) -> u64 {
        self.context
    }

    /// The address at which the list of its first chunks begins.
    pub fn first_chunk(&self) -> u64 {
        self.first_chunk
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // This fails only if the GPU is gone.
        let _ = HeapDestroy {
            handle: self.handle,
            pad: 0,
        }
        .call(self.vm.device());
    }
}
