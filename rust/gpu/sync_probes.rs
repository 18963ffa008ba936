// SPDX-License-Identifier: GPL-2.0

//! Hearing that the GPU may have written a sync object.

#[cfg(panthor_records)]
use crate::kapi::{kprobe, panthor::Panthor};
use kernel::prelude::*;

/// Probes that read nothing of Panthor's, so they need it loaded, but not bound.
pub struct SyncProbes(#[cfg(panthor_records)] kprobe::Probes);

#[cfg(panthor_records)]
impl SyncProbes {
    /// Calls `notify`, with interrupts off, after each update that the firmware announces, and at
    /// other times too.
    pub fn new(notify: impl Fn() + Clone + Send + Sync + 'static) -> Result<Self> {
        let mut probes = kprobe::Probes::default();
        for function in Panthor::SYNC_UPDATE_FUNCTIONS {
            let notify = notify.clone();
            probes.attach(function, kprobe::When::Entry, move |_, _| notify())?;
        }
        Ok(Self(probes))
    }

    /// Says whether they still work, which ends when Panthor is unloaded.
    pub fn are_live(&self) -> bool {
        self.0.are_live()
    }
}

#[cfg(not(panthor_records))]
impl SyncProbes {
    /// Fails, since this build has no probes.
    pub fn new(_: impl Fn() + Clone + Send + Sync + 'static) -> Result<Self> {
        Err(ENODEV)
    }

    /// Says that they do not work.
    pub fn are_live(&self) -> bool {
        false
    }
}
