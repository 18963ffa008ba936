// SPDX-License-Identifier: GPL-2.0

//! The buffers for which a client has handles.

use super::buffers::Buffer;
use super::clients::{Clients, Search};
use super::locking::spin_lock;
use crate::kapi::bindings;
use kernel::prelude::*;

impl Clients<'_> {
    /// Shows `look` the first shared buffer of `client`, from `handle` on, under a spinlock.
    pub fn shared_buffer<T>(
        &self,
        client: u64,
        handle: u32,
        mut look: impl FnMut(u32, Buffer<'_>) -> T,
    ) -> Search<T> {
        let Some(file) = self.find(client) else {
            return Search::END;
        };
        // SAFETY: The file is on the list. The lock of its table is never taken in an interrupt. An
        // entry is one of Panthor's buffers, and is cleared under that lock before it is released.
        unsafe {
            let _lock = spin_lock(&raw mut (*file).table_lock, c"buffers");
            let first_from = |from: u32| {
                let mut index = from as c_ulong;
                let entry = bindings::idr_get_next_ul(&raw mut (*file).object_idr, &mut index);
                (!entry.is_null()).then(|| (index as u32, Buffer::new(entry.cast())))
            };
            Search::run(handle, first_from, |handle, buffer| {
                buffer.is_shared().then(|| look(handle, buffer))
            })
        }
    }
}
