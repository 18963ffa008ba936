// SPDX-License-Identifier: GPL-2.0

//! What a backend tells the watcher of faults and resets.

use crate::analysis::collections::list::List;
use crate::analysis::snapshot::Process;
use crate::analysis::text::report::Event;

/// An incident that is due a report.
#[derive(Clone, Copy)]
pub(super) struct Notice {
    /// Its id in snapshots.
    pub(super) incident: u32,
    pub(super) event: Event,
    /// The process whose share of the log it takes, and that one's context.
    pub(super) process: Process,
    pub(super) context: u32,
}

/// The state of all incidents, at one survey.
#[derive(Default)]
pub(super) struct Notices {
    /// Each incident is here once.
    pub(super) due: List<Notice>,
    /// The identity of each group whose end an incident explains, with that incident's id.
    pub(super) explained: List<(u64, u32)>,
    /// The GPU is being reset. What that ends, or holds up, is not to be judged until it is over.
    pub(super) is_resetting: bool,
    /// Another survey is due very soon.
    pub(super) is_unsettled: bool,
}
