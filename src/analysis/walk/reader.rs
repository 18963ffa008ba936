// SPDX-License-Identifier: GPL-2.0

//! Reads sync objects, sparingly: in the kernel, each read takes locks and maintains the cache.

use super::super::list::{List, OutOfMemory};
use super::super::page_table::{Caching, GpuMemory};
use super::super::snapshot::{LiveValue, SyncAccess, Width};
use super::input::BlockedWait;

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
            objects: List::filled(None, OBJECTS)?,
        })
    }

    /// Reads a sync object.
    pub(super) fn object(&mut self, address: u64, width: Width) -> Option<LiveValue> {
        let place = (address / 8) as usize % OBJECTS;
        match *self.objects.get(place)? {
            Some(known) if known.address == address && known.width == width => known.live,
            _ => {
                let live = read_object(self.memory, address, width, self.caches_clean);
                *self.objects.get_mut(place)? = Some(Object {
                    address,
                    width,
                    live,
                });
                live
            }
        }
    }
}

#[inline(never)]
pub(super) fn read_object(
    memory: &mut dyn GpuMemory,
    address: u64,
    width: Width,
    caches_clean: bool,
) -> Option<LiveValue> {
    let mut bytes = [0; 16];
    let size = width.bits() as usize / 8 + size_of::<u32>();
    let caching = memory.read(address, bytes.get_mut(..size)?).ok()?;
    let object = u128::from_le_bytes(bytes);
    Some(LiveValue {
        value: object as u64 & width.max_value(),
        error: (object >> width.bits()) as u32,
        possibly_old: caching == Caching::Cached && !caches_clean,
    })
}

/// Returns whether `wait` has been met since its object was read. If so, it gets the new value.
pub fn read_again(memory: &mut dyn GpuMemory, wait: &mut SyncAccess) -> bool {
    let (Some(address), Some(value), Some(then)) = (wait.address, wait.argument, wait.live) else {
        return false;
    };
    let blocked = BlockedWait {
        address,
        value,
        op: wait.op,
        width: wait.width,
    };
    let now = read_object(memory, address, wait.width, false)
        .filter(|now| blocked.is_met_by(now.value) && !blocked.is_met_by(then.value));
    wait.live = now.or(wait.live);
    now.is_some()
}
