// SPDX-License-Identifier: GPL-2.0

//! What queues are called, and who owns them.

use super::name::Name;
use core::fmt;

/// A queue's name. The order is that of `csf_sync`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum QueueId {
    /// A queue of commands that the kernel runs.
    Kcpu {
        /// The owning context.
        context: u32,
        /// The queue's number in its context.
        queue: u8,
    },
    /// A thread that sleeps in a wait for DRM sync objects. It has no line in `csf_sync`.
    Thread {
        /// The context through which it waits.
        context: u32,
        /// Its id.
        tid: u32,
    },
    /// A command stream of the GPU or, in group 0, the queue of an address space's binds.
    Gpu {
        /// The owning context.
        context: u32,
        /// The group's handle in its context.
        group: u32,
        /// The queue's index in its group.
        index: u8,
    },
}

/// The process that owns a context.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Process {
    /// The thread group id, or 0 if the owner is unknown.
    pub pid: u32,
    /// The command name.
    pub name: Name,
}

impl Process {
    /// Returns the owner of [`QueueId::device`]. No program has its pid.
    pub fn firmware() -> Self {
        Self {
            pid: 0,
            name: Name::new(b"firmware"),
        }
    }
}

impl QueueId {
    /// Returns a name that stands for the GPU or its firmware, in one incident in which no queue is at
    /// fault. Panthor has no group 0, and these count down to stay clear of [`Self::binds`].
    pub fn device(number: u8) -> Self {
        Self::binds(0, number.wrapping_neg())
    }

    /// Returns the name of the queue in which an address space's VM_BIND operations wait. Its
    /// `handle` is from 1 to 32.
    pub fn binds(context: u32, handle: u8) -> Self {
        Self::Gpu {
            context,
            group: 0,
            index: handle,
        }
    }

    /// Returns the name with which a `verdict:` line starts for this root. Readers of version 1
    /// expect a queue's name there, so a thread gets one that stands for its context.
    pub fn in_verdict(self) -> Self {
        match self {
            Self::Thread { context, .. } => Self::binds(context, 0),
            queue => queue,
        }
    }

    /// Returns whether it names a thread.
    pub fn is_thread(self) -> bool {
        matches!(self, Self::Thread { .. })
    }

    /// Returns the owning context.
    pub fn context(self) -> u32 {
        match self {
            Self::Kcpu { context, .. }
            | Self::Thread { context, .. }
            | Self::Gpu { context, .. } => context,
        }
    }

    /// Returns the context and the handle of a GPU queue's group.
    pub fn group(self) -> Option<(u32, u32)> {
        match self {
            Self::Gpu { context, group, .. } => Some((context, group)),
            Self::Kcpu { .. } | Self::Thread { .. } => None,
        }
    }
}

impl fmt::Display for QueueId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kcpu { context, queue } => write!(f, "KCPU-{context}-{queue}"),
            Self::Thread { context, tid } => write!(f, "CPU-{context}-{tid}"),
            Self::Gpu {
                context,
                group,
                index,
            } => write!(f, "GPU-{context}-{group}-{index}"),
        }
    }
}
