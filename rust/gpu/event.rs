// SPDX-License-Identifier: GPL-2.0

//! What the GPU's driver is seen to do.

/// Something that the driver did. Each may also be told when nothing happened.
#[derive(Clone, Copy)]
pub enum Event {
    /// The driver was bound or unbound, or a client came, went or changed hands.
    Clients,
    /// A job is about to be queued, or to be written to its ring.
    Job,
    /// A stream has faulted.
    Fault,
    /// A group has been ended, and the fences of its jobs may have failed.
    GroupEnded,
}

/// Hears of [`Event`]s.
pub trait Listener: Send + Sync + 'static {
    /// Runs inside the driver, with its locks held and perhaps with interrupts off.
    fn notify(&self, event: Event);
}
