// SPDX-License-Identifier: GPL-2.0

//! What an address space has lately unmapped, so that a use after free can name the buffer.

use crate::analysis::collections::list::{Boxed, OutOfMemory};
use crate::analysis::snapshot::fault::{Mapping, MappingFlags, Surroundings};
use crate::analysis::snapshot::name::Label;
use core::ops::Range;

/// How many unmaps of one address space are remembered, and how many of their labels.
const UNMAPS: usize = 256;
const LABELS: usize = 25;

/// The kernel's allocator rounds a block up to a power of two, so these sizes waste nothing.
const _: () = assert!(UNMAPS * size_of::<Unmap>() <= 8192 && LABELS * size_of::<Label>() <= 4096);

#[derive(Clone, Copy, Default)]
struct Unmap {
    start: u64,
    size: u64,
    at_ms: u64,
    label: LabelNumber,
    flags: MappingFlags,
}

/// The number under which [`UnmapHistory::labels`] has a label. Two values say that it has none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct LabelNumber(u32);

impl LabelNumber {
    const UNLABELLED: Self = Self(u32::MAX);
    const UNKNOWN: Self = Self(u32::MAX - 1);
}

/// Keeps the last `N` items, and numbers all that it was given. It allocates on first use.
#[derive(Default)]
struct Ring<T, const N: usize> {
    items: Option<Boxed<[T; N]>>,
    count: usize,
}

impl<T: Default, const N: usize> Ring<T, N> {
    fn push(&mut self, item: T) -> Result<usize, OutOfMemory> {
        let items = match &mut self.items {
            Some(items) => items,
            none => none.insert(Boxed::from_fn(|_| T::default())?),
        };
        items[self.count % N] = item;
        self.count += 1;
        Ok(self.count - 1)
    }

    fn get(&self, number: usize) -> Option<&T> {
        let is_kept = (1..=N).contains(&self.count.checked_sub(number)?);
        is_kept.then_some(&self.items.as_ref()?[number % N])
    }

    fn newest_first(&self) -> impl Iterator<Item = &T> {
        (0..self.count).rev().map_while(|number| self.get(number))
    }
}

/// The latest unmaps of one address space. Its blocks are small enough for a probe to allocate.
#[derive(Default)]
pub struct UnmapHistory {
    unmaps: Ring<Unmap, UNMAPS>,
    labels: Ring<Label, LABELS>,
}

impl UnmapHistory {
    /// Notes that these `addresses` are being unmapped, from a buffer that has no label.
    pub fn add(
        &mut self,
        addresses: Range<u64>,
        flags: MappingFlags,
        at_ms: u64,
    ) -> Result<(), OutOfMemory> {
        let unmap = Unmap {
            start: addresses.start,
            size: addresses.end - addresses.start,
            at_ms,
            label: LabelNumber::UNLABELLED,
            flags,
        };
        self.unmaps.push(unmap).map(drop)
    }

    /// Notes that the buffer of the last unmap has a `label` after all. `None` could not be read.
    pub fn label_last(&mut self, label: Option<&[u8]>) {
        let number = label.and_then(|text| self.labels.push(Label::new(text)).ok());
        if let Some(unmaps) = &mut self.unmaps.items {
            unmaps[self.unmaps.count.wrapping_sub(1) % UNMAPS].label =
                number.map_or(LabelNumber::UNKNOWN, |number| LabelNumber(number as u32));
        }
    }

    /// Returns the mapping that last held `address`, and when it was unmapped.
    fn last_holder(&self, address: u64) -> Option<(Mapping, u64)> {
        let mut unmaps = self.unmaps.newest_first();
        let unmap = unmaps.find(|unmap| address.wrapping_sub(unmap.start) < unmap.size)?;
        let mapping = Mapping {
            start: unmap.start,
            size: unmap.size,
            flags: unmap.flags,
            label: match unmap.label {
                LabelNumber::UNLABELLED => Some(Label::default()),
                LabelNumber::UNKNOWN => None,
                LabelNumber(number) => self.labels.get(number as usize).copied(),
            },
        };
        Some((mapping, unmap.at_ms))
    }
}

/// Says what `address` led to when it faulted, at `fault_ms`. `neighbours` are the present mappings on
/// either side of the address, and `history` is that of the same address space.
pub fn surroundings(
    neighbours: impl Iterator<Item = Mapping>,
    history: Option<&UnmapHistory>,
    address: u64,
    fault_ms: u64,
) -> Surroundings {
    let nearest = neighbours.min_by_key(|mapping| mapping.distance(address));
    // If a present buffer has taken part of the old one's place, the program overran the present one.
    let is_replaced = |old: &Mapping| {
        nearest.is_some_and(|new| {
            new.distance(address) == 0
                || old.distance(new.start) == 0
                || new.distance(old.start) == 0
        })
    };
    let last_holder = history.and_then(|history| history.last_holder(address));
    match (last_holder, nearest) {
        (Some((old, at_ms)), _) if at_ms > fault_ms => Surroundings::Mapped(old),
        (Some((old, at_ms)), _) if !is_replaced(&old) => {
            Surroundings::Unmapped(old, fault_ms - at_ms)
        }
        (_, Some(nearest)) => Surroundings::Mapped(nearest),
        (_, None) => Surroundings::Empty,
    }
}
