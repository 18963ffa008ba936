// SPDX-License-Identifier: GPL-2.0

//! What the GPU's driver is seen to do.

use crate::kapi::queued_job::QueuedJob;

/// Something that the driver did. Each may also be told when nothing happened.
#[derive(Clone, Copy)]
pub enum Event {
    /// The driver was bound or unbound, or a client came, went or changed hands.
    Clients,
    /// A job is about to be queued, or to be written to its ring.
    Job,
    /// The same as `Job`, for one whose description is known.
    Queued(QueuedJob),
    /// A probe has seen something that matters.
    Incident,
    /// A group has been ended, and the fences of its jobs may have failed.
    GroupEnded,
}

/// Hears of [`Event`]s.
pub trait Listener: Send + Sync + 'static {
    /// Runs inside the driver, with its locks held and perhaps with interrupts off.
    fn notify(&self, event: Event);
}
