// SPDX-License-Identifier: GPL-2.0

//! The flag behind `poll` and `read`.

use crate::kapi::compat::PollCondVarBox;
use kernel::fs::File;
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, AtomicFlag, Full};
use kernel::sync::poll::PollTable;

/// Tells a program that a sync object may have changed, or that a full queue has room again.
pub(super) struct EventFlag {
    raised: AtomicFlag,
    pollers: PollCondVarBox,
}

impl EventFlag {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            raised: AtomicFlag::new(false),
            pollers: PollCondVarBox::new(c"kcpu_events", kernel::static_lock_class!())?,
        })
    }

    pub(super) fn raise(&self) {
        // No poller sleeps while the flag is up, so only the first raise needs to wake them.
        if !self.raised.xchg(true, Full) {
            self.pollers.notify_all();
        }
    }

    /// Clears the flag. The caller then sees every write that preceded an earlier `raise`.
    pub(super) fn lower(&self) {
        self.raised.xchg(false, Full);
    }

    pub(super) fn poll(&self, file: &File, table: PollTable<'_>) -> bool {
        table.register_wait(file, &self.pollers);
        self.raised.load(Acquire)
    }
}
