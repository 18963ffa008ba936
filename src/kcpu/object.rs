// SPDX-License-Identifier: GPL-2.0

//! Sync objects: a value and an error word, in event memory or imported memory.

use super::memory::{MemoryMap, Storage};
use crate::analysis::snapshot::{LiveValue, SyncOp, Width};
use crate::kapi::shared_pages::SharedPages;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};

/// A wait for, or an update of, one sync object.
#[derive(Clone, Copy)]
pub(super) struct Access {
    /// Aligned to the object's size.
    pub(super) address: u64,
    pub(super) argument: u64,
    pub(super) op: SyncOp,
    pub(super) width: Width,
    /// If the object's error word is set when this wait is met, the queue inherits the error.
    pub(super) inherits_error: bool,
}

/// The accesses of one command. Most commands have only one, and so need no allocation.
pub(super) enum Accesses {
    One(Access),
    Many(KVec<Access>),
}

impl core::ops::Deref for Accesses {
    type Target = [Access];

    #[inline]
    fn deref(&self) -> &[Access] {
        match self {
            Self::One(access) => core::slice::from_ref(access),
            Self::Many(accesses) => accesses,
        }
    }
}

/// How far a wait has got through its objects.
pub(super) struct WaitStatus {
    /// How many objects, from the first on, the wait has passed.
    pub(super) passed: usize,
    /// The next object does not meet its condition.
    pub(super) blocked: bool,
    /// An error was inherited, or the last object passed has a bad address or condition.
    pub(super) error: bool,
}

enum Value<'a> {
    Bits32(&'a Atomic<u32>),
    Bits64(&'a Atomic<u64>),
}

struct Object<'a> {
    value: Value<'a>,
    error: &'a Atomic<u32>,
}

impl<'a> Object<'a> {
    #[inline]
    fn at(pages: &'a SharedPages, offset: usize, width: Width) -> Option<Self> {
        let (value, value_size) = match width {
            Width::Bits32 => (Value::Bits32(pages.u32_at(offset)?), size_of::<u32>()),
            Width::Bits64 => (Value::Bits64(pages.u64_at(offset)?), size_of::<u64>()),
        };
        let error = pages.u32_at(offset + value_size)?;
        Some(Self { value, error })
    }
}

/// Reads the object at `address`. Returns `None` if the address is outside the context's memory.
#[inline]
pub(super) fn read(memory: &MemoryMap, address: u64, width: Width) -> Option<LiveValue> {
    let region = memory.region_at(address as usize)?;
    let offset = address as usize - region.start;
    let object = match &region.allocation.storage {
        Storage::Event(pages) => Object::at(pages, offset, width)?,
        Storage::Imported(import) => return import.read(offset, width),
    };
    // Read the value first: a writer stores the error word before the value.
    let value = match object.value {
        Value::Bits32(value) => value.load(Acquire).into(),
        Value::Bits64(value) => value.load(Acquire),
    };
    Some(LiveValue {
        value,
        error: object.error.load(Relaxed),
        possibly_old: false,
    })
}

impl Access {
    #[inline]
    pub(super) fn read(&self, memory: &MemoryMap) -> Option<LiveValue> {
        read(memory, self.address, self.width)
    }

    /// Updates the object and returns its new value, unless it is outside the context's memory.
    #[inline]
    pub(super) fn update(&self, memory: &MemoryMap, error: bool) -> Option<u64> {
        let region = memory.region_at(self.address as usize)?;
        let offset = self.address as usize - region.start;
        let object = match &region.allocation.storage {
            Storage::Event(pages) => Object::at(pages, offset, self.width)?,
            Storage::Imported(import) => {
                return import.update((offset, self.width), (self.op, self.argument), error)
            }
        };
        object.error.store(error.into(), Relaxed);
        let (wide, narrow) = (self.argument, self.argument as u32);
        Some(match (self.op, object.value) {
            (SyncOp::Add | SyncOp::Increment, Value::Bits32(value)) => {
                value.fetch_add(narrow, Release).wrapping_add(narrow).into()
            }
            (SyncOp::Add | SyncOp::Increment, Value::Bits64(value)) => {
                value.fetch_add(wide, Release).wrapping_add(wide)
            }
            (SyncOp::Set, Value::Bits32(value)) => {
                value.store(narrow, Release);
                narrow.into()
            }
            (SyncOp::Set, Value::Bits64(value)) => {
                value.store(wide, Release);
                wide
            }
            (_, Value::Bits32(value)) => value.load(Relaxed).into(),
            (_, Value::Bits64(value)) => value.load(Relaxed),
        })
    }
}

/// Examines the objects of a wait in order, up to the first that blocks it. Changes nothing.
#[inline]
pub(super) fn check_wait(accesses: &[Access], memory: &MemoryMap) -> WaitStatus {
    let mut status = WaitStatus {
        passed: 0,
        blocked: false,
        error: false,
    };
    for access in accesses {
        let (is_met, live) = match (access.op, access.read(memory)) {
            (SyncOp::WaitLe, Some(live)) => (live.value <= access.argument, live),
            (SyncOp::WaitGt, Some(live)) => (live.value > access.argument, live),
            _ => {
                status.passed += 1;
                status.error = true;
                break;
            }
        };
        if !is_met {
            status.blocked = true;
            break;
        }
        status.passed += 1;
        status.error |= access.inherits_error && live.error != 0;
    }
    status
}
