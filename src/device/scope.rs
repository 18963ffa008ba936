// SPDX-License-Identifier: GPL-2.0

//! Which queues belong to a context.

use crate::analysis::snapshot::{Queue, QueueId};

/// The queues that a context shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Those of a `/dev/mali0` context, and the GPU queues of its process.
    Kcpu { context: u32, pid: u32 },
    /// Those of a Panthor client or, without Panthor's records, of the GPU's slots.
    Gpu { context: u32 },
}

impl Scope {
    /// Returns the context of `queue`, which process `pid` owns.
    pub(crate) fn around(queue: QueueId, pid: u32) -> Self {
        match queue {
            QueueId::Kcpu { context, .. } => Self::Kcpu { context, pid },
            QueueId::Gpu { context, .. } | QueueId::Thread { context, .. } => Self::Gpu { context },
        }
    }

    pub(crate) fn has_kcpu_context(self, id: u32) -> bool {
        match self {
            Self::Kcpu { context, .. } => context == id,
            Self::Gpu { .. } => false,
        }
    }

    /// Says whether it has the groups that process `owner` made in context `id`.
    pub(crate) fn has_gpu_group(self, id: u32, owner: u32) -> bool {
        match self {
            Self::Kcpu { pid, .. } => pid == owner,
            Self::Gpu { context } => context == id,
        }
    }

    pub(crate) fn has(self, queue: &Queue) -> bool {
        match queue.id {
            QueueId::Kcpu { context, .. } => self.has_kcpu_context(context),
            QueueId::Gpu { context, .. } | QueueId::Thread { context, .. } => {
                self.has_gpu_group(context, queue.process.pid)
            }
        }
    }
}
