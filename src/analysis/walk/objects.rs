// SPDX-License-Identifier: GPL-2.0

//! Reads sync objects, sparingly: in the kernel, each read takes locks and maintains the cache.

use crate::analysis::capture::page_table::{Caching, GpuMemory};
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::snapshot::{Action, LiveValue, Operation, Purpose, Width};

const OBJECTS: usize = 61;

/// When an object has to be read, the objects of this many later operations are prefetched.
pub(super) const AHEAD: usize = 15;

#[derive(Clone, Copy)]
struct Object {
    address: u64,
    width: Width,
    live: Option<LiveValue>,
}

/// The objects read lately, by a hash of their address.
struct Recent {
    objects: List<Option<Object>>,
    caches_clean: bool,
}

impl Recent {
    fn place(address: u64) -> usize {
        (address / 8) as usize % OBJECTS
    }

    #[inline(always)]
    fn get(&self, address: u64, width: Width) -> Option<&Object> {
        let known = self.objects.get(Self::place(address))?.as_ref();
        known.filter(|known| known.address == address && known.width == width)
    }

    #[inline(always)]
    fn read(
        &mut self,
        memory: &mut dyn GpuMemory,
        address: u64,
        width: Width,
    ) -> Option<LiveValue> {
        if let Some(known) = self.get(address, width) {
            return known.live;
        }
        let live = read_object(memory, address, width, self.caches_clean);
        *self.objects.get_mut(Self::place(address))? = Some(Object {
            address,
            width,
            live,
        });
        live
    }
}

pub(super) struct ObjectReader<'a> {
    pub(super) memory: &'a mut dyn GpuMemory,
    recent: Recent,
}

impl<'a> ObjectReader<'a> {
    pub(super) fn new(
        memory: &'a mut dyn GpuMemory,
        caches_clean: bool,
    ) -> Result<Self, OutOfMemory> {
        Ok(Self {
            memory,
            recent: Recent {
                objects: List::filled(None, OBJECTS)?,
                caches_clean,
            },
        })
    }

    /// Reads a sync object.
    pub(super) fn object(&mut self, address: u64, width: Width) -> Option<LiveValue> {
        self.recent.read(self.memory, address, width)
    }

    /// Like [`Self::object`], but a miss also prefetches the objects that `later` gives.
    #[inline(always)]
    pub(super) fn object_before<I: Iterator<Item = (u64, Width)>>(
        &mut self,
        address: u64,
        width: Width,
        later: impl FnOnce() -> I,
    ) -> Option<LiveValue> {
        match self.recent.get(address, width) {
            Some(known) => known.live,
            None => self.read_with(address, width, &mut later()),
        }
    }

    #[inline(never)]
    fn read_with(
        &mut self,
        address: u64,
        width: Width,
        others: &mut dyn Iterator<Item = (u64, Width)>,
    ) -> Option<LiveValue> {
        self.memory.read_together(&mut |memory| {
            for (address, width) in (&mut *others).chain([(address, width)]) {
                self.recent.read(memory, address, width);
            }
        });
        self.object(address, width)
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
/// whether the blocked wait was unmet before and is met now.
pub fn read_again(
    memory: &mut dyn GpuMemory,
    operations: &mut [Operation],
) -> Result<bool, OutOfMemory> {
    let mut reader = ObjectReader::new(memory, false)?;
    let mut is_released = false;
    let awaited = |operation: &Operation| match &operation.action {
        Action::Sync(wait) if matches!(wait.purpose, None | Some(Purpose::Event)) => {
            (wait.op.is_wait() && wait.live.is_some()).then_some((wait.address?, wait.width))
        }
        _ => None,
    };
    let mut rest = operations;
    while let [operation, later @ ..] = rest {
        rest = later;
        let Some((address, width)) = awaited(operation) else {
            continue;
        };
        let later = || rest.iter().take(AHEAD).filter_map(awaited);
        let now = reader.object_before(address, width, later);
        let Action::Sync(wait) = &mut operation.action else {
            continue;
        };
        let Some((now, then)) = (now.zip(wait.live)).filter(|(now, then)| now.value != then.value)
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
