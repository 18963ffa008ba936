// SPDX-License-Identifier: GPL-2.0

//! What bounds the reader's memory, however long its input is.

use csf_analysis::snapshot::Action;

/// The most bytes in a line of a report. Other lines may have any length.
pub const LINE_BYTES: usize = 4096;

/// The most queues in one report.
pub const QUEUES: usize = 8192;

/// The most operations, jobs, fences or instructions in one report.
pub const RECORDS: usize = 160_000;

/// How many of those a fence counts for, since it takes more memory.
pub const FENCE_RECORDS: usize = 2;

/// Returns how many of the [`RECORDS`] an operation counts for.
pub(crate) fn weight(action: &Action) -> usize {
    match action {
        Action::FenceWait { .. } | Action::FenceSignal(_) => FENCE_RECORDS,
        Action::Sync(_) | Action::ErrorBarrier => 1,
    }
}

/// The most lines of verdicts and notes in one report.
pub const VERDICT_LINES: usize = 50_000;

/// The most bytes of verdicts and notes in one report.
pub const VERDICT_BYTES: usize = 4 << 20;

/// The most lines of others between two lines of one report.
pub const GAP_LINES: u64 = 1000;

/// The most problems that are described. The rest are counted.
pub const PROBLEMS: usize = 100;
