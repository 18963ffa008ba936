// SPDX-License-Identifier: GPL-2.0

//! Reads sync objects, sparingly: in the kernel, each read takes locks and maintains the cache.

use crate::analysis::capture::page_table::{Caching, GpuMemory};
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::snapshot::{Action, LiveValue, Operation, Purpose, Width};

const OBJECTS: usize = 61;

#[derive(Clone, Copy)]
struct Object {
    address: u64,
    width: Width,
    live: Option<LiveValue>,
}

pub(super) struct ObjectReader<'a> {
    pub(super) memory: &'a mut dyn GpuMemory,
    caches_clean: bool,
    /// The objects read lately, by a hash of their address.
    objects: List<Option<Object>>,
}

impl<'a> ObjectReader<'a> {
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

/// Reads again the objects that `operations` wait for and that other groups can write. Returns
/// whether that has met the blocking wait.
pub fn read_again(
    memory: &mut dyn GpuMemory,
    operations: &mut [Operation],
) -> Result<bool, OutOfMemory> {
    let mut reader = ObjectReader::new(memory, false)?;
    let mut is_released = false;
    for operation in operations {
        let Action::Sync(wait) = &mut operation.action else {
            continue;
        };
        let is_shared = matches!(wait.purpose, None | Some(Purpose::Event)) && wait.op.is_wait();
        let (true, Some(address), Some(then)) = (is_shared, wait.address, wait.live) else {
            continue;
        };
        let Some(now) = (reader.object(address, wait.width)).filter(|now| now.value != then.value)
        else {
            continue;
        };
        let meets = |live: LiveValue| {
            wait.argument
                .is_some_and(|to| wait.op.is_met(live.value, to))
        };
        is_released |= operation.started && meets(now) && !meets(then);
        wait.live = Some(now);
    }
    Ok(is_released)
}
