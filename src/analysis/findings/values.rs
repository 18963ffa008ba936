// SPDX-License-Identifier: GPL-2.0

//! The arithmetic of waits and writes: which values an object can come to hold, and whether one of
//! them meets a wait. A fence counts as an object that goes from 0 to 1.

use super::blockage::Awaited;
use crate::analysis::snapshot::sharing::{Aliases, SharedPages};
use crate::analysis::snapshot::{
    AddressSpace, FenceId, FenceStatus, Purpose, SyncAccess, SyncOp, Width,
};
use core::cmp::Reverse;

/// An address space, as one of those that may share memory.
#[derive(Clone, Copy)]
pub(super) struct Space<'a> {
    pub(super) id: AddressSpace,
    shared: SharedPages<'a>,
}

impl<'a> Space<'a> {
    pub(super) fn new(id: AddressSpace, aliases: &'a Aliases) -> Self {
        let shared = aliases.within(id);
        Self { id, shared }
    }

    /// Returns the one name that all ways to the byte at `address` have.
    #[inline]
    pub(super) fn resolve(self, address: u64) -> (AddressSpace, u64) {
        self.shared.resolve(address).unwrap_or((self.id, address))
    }

    /// Names the object at `address`, alike for all that reach its memory.
    #[inline]
    pub(super) fn key(self, address: u64, width: Width) -> Key {
        let (space, address) = self.resolve(address);
        Key::Object(space, address, width)
    }
}

/// Names a sync object, a fence or a DRM sync object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Object(AddressSpace, u64, Width),
    Fence(FenceId),
    Timeline(u32),
}

impl Key {
    pub(super) fn of(space: Space<'_>, awaited: Awaited<'_>) -> Option<Self> {
        Threshold::of(space, awaited).map(|(key, ..)| key)
    }
}

/// When a wait passes. Thresholds of one kind sort from the easiest to the hardest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Threshold {
    Always,
    Above(u64),
    AtMost(Reverse<u64>),
}

impl Threshold {
    /// Returns what the wait is on, its condition, and the value now, if all can be read.
    pub(super) fn of(space: Space<'_>, awaited: Awaited<'_>) -> Option<(Key, Self, u64)> {
        match awaited {
            Awaited::Object(wait) => {
                let argument = wait.argument?;
                let condition = match wait.op {
                    SyncOp::WaitLe => Self::AtMost(Reverse(argument)),
                    SyncOp::WaitGt => Self::Above(argument),
                    SyncOp::WaitGe => argument.checked_sub(1).map_or(Self::Always, Self::Above),
                    _ => return None,
                };
                let key = space.key(wait.address?, wait.width);
                Some((key, condition, wait.live?.value))
            }
            Awaited::Fences(fences) | Awaited::Dependencies(fences) => {
                let fence = fences.first()?;
                let signalled = fence.status != FenceStatus::Pending;
                Some((Key::Fence(fence.id), Self::Above(0), signalled.into()))
            }
            Awaited::Points(points) => {
                Some((Key::Timeline(points.first()?.object), Self::Above(0), 0))
            }
        }
    }
}

/// What some writes can do to an object, in any order: it may hold anything from the `lowest` value
/// that is stored, less all that is `subtracted`, to the `highest`, plus all that is `added`.
#[derive(Clone, Copy)]
pub(super) struct Reachable {
    pub(super) lowest: u64,
    pub(super) highest: u64,
    /// `added` and `subtracted` saturate.
    pub(super) added: u64,
    pub(super) subtracted: u64,
}

impl Reachable {
    pub(super) const NOTHING: Self = Self::stored(u64::MAX, 0);

    pub(super) const fn stored(lowest: u64, highest: u64) -> Self {
        Self {
            lowest,
            highest,
            added: 0,
            subtracted: 0,
        }
    }

    /// Returns what `update` does to an object of `width` at its address.
    pub(super) fn of(update: &SyncAccess, width: Width) -> Self {
        let (Some(argument), true) = (update.argument, width == update.width) else {
            return Self::stored(0, width.max_value());
        };
        let value = argument & width.max_value();
        let negated = value.wrapping_neg() & width.max_value();
        match (update.op, update.purpose) {
            (SyncOp::Set, _) => Self::stored(value, value),
            _ if value <= negated => Self {
                added: value,
                ..Self::NOTHING
            },
            // A stream takes from the ring only the bytes that it has just waited for, so the count
            // never wraps. Nobody waits for that count to fall, so taking from it meets no wait.
            (_, Some(Purpose::DescriptorRing)) => Self::NOTHING,
            _ => Self {
                subtracted: negated,
                ..Self::NOTHING
            },
        }
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self {
            lowest: self.lowest.min(other.lowest),
            highest: self.highest.max(other.highest),
            added: self.added.saturating_add(other.added),
            subtracted: self.subtracted.saturating_add(other.subtracted),
        }
    }

    pub(super) fn meets(self, condition: Threshold, max_value: u64) -> bool {
        let top = (self.highest.checked_add(self.added)).filter(|&top| top <= max_value);
        let is_exact = self.added.max(self.subtracted) != u64::MAX;
        let (lowest, highest) = match (self.lowest.checked_sub(self.subtracted), top) {
            (Some(bottom), Some(top)) if is_exact => (bottom, top),
            // The sum can wrap.
            _ => (0, max_value),
        };
        match condition {
            Threshold::Always => true,
            Threshold::Above(bound) => highest > bound,
            Threshold::AtMost(bound) => lowest <= bound.0,
        }
    }
}
