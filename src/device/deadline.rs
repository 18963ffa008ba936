// SPDX-License-Identifier: GPL-2.0

//! Waiting for a lock, but not for ever.

use crate::kapi::system;
use kernel::prelude::*;
use kernel::time::{delay::fsleep, Delta};

/// The time by which a snapshot must make do with what it has.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    uptime_ms: u64,
}

impl Deadline {
    /// For a snapshot that a fence's signal waits for.
    pub(crate) fn urgent() -> Self {
        Self::after_ms(2_000)
    }

    /// For a snapshot that no fence's signal waits for.
    pub(crate) fn patient() -> Self {
        Self::after_ms(10_000)
    }

    /// Returns the time halfway from now to this one.
    pub(crate) fn halfway(self) -> Self {
        Self::after_ms(self.uptime_ms.saturating_sub(system::uptime_ms()) / 2)
    }

    fn after_ms(ms: u64) -> Self {
        Self {
            uptime_ms: system::uptime_ms().saturating_add(ms),
        }
    }

    /// Fails with `EBUSY` once the time is up.
    pub(crate) fn check(self) -> Result {
        if system::uptime_ms() < self.uptime_ms {
            Ok(())
        } else {
            Err(EBUSY)
        }
    }

    /// Lets other tasks run, and says whether there is time left. Hold no lock of Panthor's.
    pub(crate) fn allows_more(self) -> bool {
        kernel::task::might_sleep();
        self.check().is_ok()
    }

    /// Gives others a turn at the locks, if there is time left.
    fn pause(self) -> Result {
        self.check()?;
        fsleep(Delta::from_micros(200));
        Ok(())
    }

    /// Repeats `try_lock` until it succeeds or the time is up.
    pub(crate) fn retry<T>(self, mut try_lock: impl FnMut() -> Option<T>) -> Result<T> {
        loop {
            if let Some(guard) = try_lock() {
                return Ok(guard);
            }
            self.pause()?;
        }
    }
}
