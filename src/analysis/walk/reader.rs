// SPDX-License-Identifier: GPL-2.0

//! Reads instructions and sync objects, sparingly: in the kernel, each read maintains the cache.

use super::super::list::{List, OutOfMemory};
use super::super::page_table::{Caching, GpuMemory};
use super::super::snapshot::{LiveValue, Truncation, Width};
use super::Budget;
use core::iter::repeat_n;

/// Divides a page, so a chunk is readable as a whole or not at all.
const CHUNK_SIZE: usize = 256;
/// One for each call depth, so that a return finds its caller's instructions still there.
const CHUNKS: usize = 3;
const OBJECTS: usize = 61;

#[derive(Clone, Copy)]
struct Object {
    address: u64,
    width: Width,
    live: Option<LiveValue>,
}

pub(super) struct Reader<'a> {
    pub(super) memory: &'a mut dyn GpuMemory,
    caches_clean: bool,
    chunk_addresses: [Option<u64>; CHUNKS],
    chunks: List<u8>,
    /// The objects read lately, by a hash of their address.
    objects: List<Option<Object>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(
        memory: &'a mut dyn GpuMemory,
        caches_clean: bool,
    ) -> Result<Self, OutOfMemory> {
        Ok(Self {
            memory,
            caches_clean,
            chunk_addresses: [None; CHUNKS],
            chunks: List::collect(repeat_n(0, CHUNKS * CHUNK_SIZE))?,
            objects: List::collect(repeat_n(None, OBJECTS))?,
        })
    }

    /// Reads the instruction at the aligned `address`, for a buffer at call depth `depth`.
    pub(super) fn instruction(
        &mut self,
        address: u64,
        depth: usize,
        budget: &mut Budget,
    ) -> Result<u64, Truncation> {
        let offset = address as usize % CHUNK_SIZE;
        let start = address - offset as u64;
        let chunks = self.chunks.chunks_exact_mut(CHUNK_SIZE);
        let (chunk, held) = (chunks.zip(&mut self.chunk_addresses))
            .nth(depth % CHUNKS)
            .ok_or(Truncation::Unreadable)?;
        if *held != Some(start) {
            budget.spend(Budget::READ)?;
            *held = None;
            self.memory.read(start, chunk)?;
            *held = Some(start);
        }
        let word = chunk.get(offset..).and_then(<[u8]>::first_chunk);
        Ok(u64::from_le_bytes(*word.ok_or(Truncation::Malformed)?))
    }

    /// Reads a sync object.
    pub(super) fn object(&mut self, address: u64, width: Width) -> Option<LiveValue> {
        let place = (address / 8) as usize % OBJECTS;
        match *self.objects.get(place)? {
            Some(known) if known.address == address && known.width == width => known.live,
            _ => {
                let live = self.read_object(address, width);
                *self.objects.get_mut(place)? = Some(Object {
                    address,
                    width,
                    live,
                });
                live
            }
        }
    }

    fn read_object(&mut self, address: u64, width: Width) -> Option<LiveValue> {
        let mut bytes = [0; 16];
        let size = width.bits() as usize / 8 + size_of::<u32>();
        let caching = self.memory.read(address, bytes.get_mut(..size)?).ok()?;
        let object = u128::from_le_bytes(bytes);
        Some(LiveValue {
            value: object as u64 & width.max_value(),
            error: (object >> width.bits()) as u32,
            possibly_old: caching == Caching::Cached && !self.caches_clean,
        })
    }
}
