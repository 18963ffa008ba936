// SPDX-License-Identifier: GPL-2.0

//! Why a look at the GPU was left unfinished.

use crate::analysis::collections::list::OutOfMemory;

/// Why a look at the GPU was left unfinished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// An allocation failed.
    OutOfMemory,
    /// The deadline has passed, usually in waiting for one of the driver's locks.
    OutOfTime,
    /// There is more than a snapshot may hold.
    TooLarge,
    /// The group that was being read has been destroyed.
    Gone,
    /// The firmware's interface cannot be read, or makes no sense.
    Unreadable,
}

/// The outcome of a look at the GPU.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}
