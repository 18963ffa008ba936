// SPDX-License-Identifier: GPL-2.0

//! What each address space has lately unmapped, so that a use after free can name the buffer.

use super::record::in_probe;
use crate::analysis::snapshot::fault::{Mapping, MappingFlags, Surroundings};
use crate::analysis::snapshot::name::Label;
use crate::kapi::panthor::{self, Mappings, VmId};
use core::ops::Range;
use kernel::prelude::*;
use kernel::rbtree::RBTree;

/// How many unmaps of one address space are remembered, and how many of their labels.
const UNMAPS: usize = 256;
const LABELS: usize = 25;

/// `kmalloc()` gives each of these exactly, and the tree's node takes 128 bytes more.
const _: () = assert!(UNMAPS * size_of::<Unmap>() <= 8192 && LABELS * size_of::<Label>() <= 4096);

#[derive(Clone, Copy)]
struct Unmap {
    start: u64,
    size: u64,
    at_ms: u64,
    label: LabelPlace,
    flags: MappingFlags,
}

/// The number under which [`History::labels`] has a label. Two values say that it has none.
#[derive(Clone, Copy, PartialEq, Eq)]
struct LabelPlace(u32);

impl LabelPlace {
    const UNLABELLED: Self = Self(u32::MAX);
    const UNKNOWN: Self = Self(u32::MAX - 1);
}

/// Keeps the last `N` items, and numbers all that it was given. It allocates on first use.
struct Ring<T, const N: usize> {
    items: KVec<T>,
    count: usize,
}

impl<T: Copy, const N: usize> Ring<T, N> {
    const EMPTY: Self = Self {
        items: KVec::new(),
        count: 0,
    };

    fn push(&mut self, item: T) -> Result<usize> {
        match self.items.get_mut(self.count % N) {
            Some(oldest) => *oldest = item,
            None => {
                self.items.reserve(N - self.items.len(), in_probe())?;
                self.items.push_within_capacity(item)?;
            }
        }
        self.count += 1;
        Ok(self.count - 1)
    }

    fn get(&self, number: usize) -> Option<&T> {
        let is_kept = (1..=N).contains(&self.count.checked_sub(number)?);
        self.items.get(number % N).filter(|_| is_kept)
    }

    fn newest_first(&self) -> impl Iterator<Item = &T> {
        (0..self.count).rev().map_while(|number| self.get(number))
    }
}

struct History {
    unmaps: Ring<Unmap, UNMAPS>,
    labels: Ring<Label, LABELS>,
}

/// The history of each address space that has unmapped anything.
pub(super) struct Unmapped(RBTree<VmId, History>);

impl Default for Unmapped {
    fn default() -> Self {
        Self(RBTree::new())
    }
}

fn flags(mapping: panthor::Mapping<'_>) -> MappingFlags {
    let flags = mapping.flags();
    let bits = [
        (flags.read_only, MappingFlags::READ_ONLY),
        (flags.no_execute, MappingFlags::NO_EXECUTE),
        (flags.uncached, MappingFlags::UNCACHED),
        (flags.sparse, MappingFlags::SPARSE),
        (flags.evicted, MappingFlags::EVICTED),
    ];
    MappingFlags(
        bits.iter()
            .map(|&(is_set, bit)| u8::from(is_set) * bit)
            .sum(),
    )
}

impl Unmapped {
    /// Notes that these `addresses` of `mapping` are being unmapped.
    pub(super) fn add(
        &mut self,
        vm: VmId,
        mapping: panthor::Mapping<'_>,
        addresses: Range<u64>,
        now_ms: u64,
    ) -> Result {
        let history = match self.0.get_mut(&vm) {
            Some(history) => history,
            None => {
                let history = History {
                    unmaps: Ring::EMPTY,
                    labels: Ring::EMPTY,
                };
                self.0.try_create_and_insert(vm, history, in_probe())?;
                self.0.get_mut(&vm).ok_or(ENOENT)?
            }
        };
        let mut label = LabelPlace::UNLABELLED;
        if mapping.buffer().has_label() {
            let number = mapping
                .buffer()
                .try_label(|text| history.labels.push(Label::new(text)).ok());
            label = (number.ok().flatten()).map_or(LabelPlace::UNKNOWN, |it| LabelPlace(it as u32));
        }
        history.unmaps.push(Unmap {
            start: addresses.start,
            size: addresses.end - addresses.start,
            at_ms: now_ms,
            label,
            flags: flags(mapping),
        })?;
        Ok(())
    }

    pub(super) fn forget(&mut self, vm: VmId) {
        self.0.remove(&vm);
    }

    /// Says what `address` led to when it faulted, at `fault_ms`. `mappings` are those of `vm`.
    pub(super) fn surroundings(
        &self,
        (vm, mappings): (VmId, &Mappings<'_>),
        address: u64,
        fault_ms: u64,
    ) -> Surroundings {
        let describe = |mapping: panthor::Mapping<'_>| {
            let Range { start, end } = mapping.addresses();
            Mapping {
                start,
                size: end - start,
                flags: flags(mapping),
                label: mapping.buffer().try_label(Label::new).ok(),
            }
        };
        let neighbours = mappings.around(address).into_iter().flatten().map(describe);
        let nearest = neighbours.min_by_key(|mapping| mapping.distance(address));
        // Where a buffer that is still there has taken part of its place, that one was overrun.
        let is_replaced = |old: &Mapping| {
            nearest.is_some_and(|new| {
                new.distance(address) == 0
                    || old.distance(new.start) == 0
                    || new.distance(old.start) == 0
            })
        };
        match (self.last_holder(vm, address), nearest) {
            (Some((old, at_ms)), _) if at_ms > fault_ms => Surroundings::Mapped(old),
            (Some((old, at_ms)), _) if !is_replaced(&old) => {
                Surroundings::Unmapped(old, fault_ms - at_ms)
            }
            (_, Some(nearest)) => Surroundings::Mapped(nearest),
            (_, None) => Surroundings::Empty,
        }
    }

    /// Returns the mapping that last held `address`, and when it was unmapped.
    fn last_holder(&self, vm: VmId, address: u64) -> Option<(Mapping, u64)> {
        let history = self.0.get(&vm)?;
        let mut unmaps = history.unmaps.newest_first();
        let unmap = unmaps.find(|it| address.wrapping_sub(it.start) < it.size)?;
        let mapping = Mapping {
            start: unmap.start,
            size: unmap.size,
            flags: unmap.flags,
            label: match unmap.label {
                LabelPlace::UNLABELLED => Some(Label::default()),
                LabelPlace::UNKNOWN => None,
                LabelPlace(number) => history.labels.get(number as usize).copied(),
            },
        };
        Some((mapping, unmap.at_ms))
    }
}
