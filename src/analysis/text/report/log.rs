// SPDX-License-Identifier: GPL-2.0

//! The report for the kernel log.

use super::common::{NO_VERDICTS, VERSION};
use super::trigger::{Event, Trigger};
use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::{Root, Selection, Snapshot};
use crate::analysis::text::dump;
use crate::analysis::text::why::{self, Limits, Printer};
use core::fmt::{self, Write};

/// How many operations are listed beyond each queue's first.
const SPARE_LINES: usize = 64;

/// The most root causes that are explained.
const FINDINGS: usize = 4;

/// The most victims, and the most queues of a cycle, that are explained for each.
const QUEUES_PER_FINDING: usize = 4;

/// Writes the bounded report on the queues that `shown` accepts. No line is longer than 900 bytes.
///
/// `analysis` is that of `snapshot`, if there was memory for it. `saved_at` is the path of the full
/// report, if one was kept.
pub fn write_log(
    out: &mut dyn Write,
    trigger: &Trigger,
    snapshot: &Snapshot,
    analysis: Option<&Analysis<'_>>,
    shown: Selection<'_>,
    saved_at: Option<&dyn fmt::Display>,
) -> fmt::Result {
    write::<SPARE_LINES>(out, trigger, snapshot, analysis, shown, saved_at)
}

/// Like [`write_log`], with only the first operation of each queue.
pub fn write_brief_log(
    out: &mut dyn Write,
    trigger: &Trigger,
    snapshot: &Snapshot,
    analysis: Option<&Analysis<'_>>,
    shown: Selection<'_>,
    saved_at: Option<&dyn fmt::Display>,
) -> fmt::Result {
    write::<0>(out, trigger, snapshot, analysis, shown, saved_at)
}

fn write<const SPARE: usize>(
    out: &mut dyn Write,
    trigger: &Trigger,
    snapshot: &Snapshot,
    analysis: Option<&Analysis<'_>>,
    shown: Selection<'_>,
    saved_at: Option<&dyn fmt::Display>,
) -> fmt::Result {
    writeln!(out, "timeout report v{VERSION}: {trigger}")?;
    write_operations(out, snapshot, shown, SPARE)?;
    match analysis {
        Some(analysis) => {
            let limits = Limits {
                focus: Some(trigger.subject),
                // Only the report of a fence shows a whole context. Each other report shows one hang.
                queueless: match trigger.event {
                    Event::FenceOverdue { .. } => |root| matches!(root, Root::Gpu(_)),
                    _ => |_| false,
                },
                findings: FINDINGS,
                queues: QUEUES_PER_FINDING,
            };
            why::explain_within(&mut Printer(out), analysis, shown, limits)?;
        }
        None => {
            writeln!(out, "{NO_VERDICTS}")?;
            why::note_unseen_queues(&mut Printer(out), snapshot)?;
        }
    }
    if let Some(path) = saved_at {
        writeln!(out, "full report: {path}")?;
    }
    writeln!(out, "end of timeout report")
}

fn write_operations(
    out: &mut dyn Write,
    snapshot: &Snapshot,
    shown: Selection<'_>,
    spare: usize,
) -> fmt::Result {
    let lengths = || {
        let queues = snapshot.queues.iter().filter(|queue| shown(queue));
        queues.map(|queue| queue.operations.len())
    };
    let extra = |limit: usize| -> usize {
        let extras = lengths().map(|length| length.min(limit).saturating_sub(1));
        extras.sum()
    };
    // The spare lines are shared evenly, and what a short queue does not need goes to the others.
    let limit = (2..=spare + 1)
        .take_while(|&limit| extra(limit) <= spare)
        .last()
        .unwrap_or(1);

    for queue in snapshot.in_order(shown) {
        dump::write_queue(out, queue, limit)?;
    }
    let total: usize = lengths().sum();
    match extra(usize::MAX) - extra(limit) {
        0 => Ok(()),
        left_out => writeln!(out, "left out: {left_out} of {total} operations"),
    }
}
