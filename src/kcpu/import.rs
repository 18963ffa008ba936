// SPDX-License-Identifier: GPL-2.0

//! Imported memory: a buffer of Panthor's, whose sync objects the GPU can reach too.

use super::import_watch::ImportWatch;
use crate::analysis::snapshot::{LiveValue, SyncOp, Width};
use crate::kapi::dma_buf::{MappedBuffer, WordSize};
use kernel::sync::Arc;

/// The result of one MEM_IMPORT. Dropping it takes a reservation lock.
pub(super) struct Import {
    pub(super) buffer: MappedBuffer,
    watch: Arc<ImportWatch>,
}

fn value_size(width: Width) -> WordSize {
    match width {
        Width::Bits32 => WordSize::Narrow,
        Width::Bits64 => WordSize::Wide,
    }
}

impl Import {
    pub(super) fn new(buffer: MappedBuffer, watch: &Arc<ImportWatch>) -> Self {
        watch.begin_import();
        let watch = watch.clone();
        Self { buffer, watch }
    }

    /// Reads the object at byte `offset`.
    #[inline(never)]
    pub(super) fn read(&self, offset: usize, width: Width) -> Option<LiveValue> {
        let size = value_size(width);
        // Read the value first: a writer stores the error word before the value.
        let value = self.buffer.load(offset, size)?;
        let error = self.buffer.load(offset + size as usize, WordSize::Narrow)?;
        Some(LiveValue {
            value,
            error: error as u32,
            possibly_old: false,
        })
    }

    /// Updates the object at byte `offset`, and returns its new value.
    #[inline(never)]
    pub(super) fn update(
        &self,
        (offset, width): (usize, Width),
        (op, argument): (SyncOp, u64),
        error: bool,
    ) -> Option<u64> {
        let (buffer, size) = (&self.buffer, value_size(width));
        let updating = self.watch.updates.lock();
        buffer.store(offset + size as usize, WordSize::Narrow, error.into())?;
        let value = match op {
            SyncOp::Add | SyncOp::Increment => buffer.add(offset, size, argument),
            SyncOp::Set => buffer.store(offset, size, argument),
            _ => buffer.load(offset, size),
        };
        drop(updating);
        self.watch.announce_write();
        value
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        self.watch.end_import();
    }
}
