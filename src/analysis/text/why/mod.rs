// SPDX-License-Identifier: GPL-2.0

//! The text of `csf_sync_why`: each root cause, then the queues that it holds up.
//!
//! `csf-sync` reads this text back by the key that starts each line. What follows a key is for people.

mod phrases;
mod state;

pub(super) use phrases::{Duration, Owner};

use crate::analysis::findings::{Analysis, Blockage, Finding};
use crate::analysis::snapshot::{GpuSource, QueueId, Selection, Snapshot};
use core::fmt::{self, Write};
use phrases::Headline;

/// The most queues that a `chain:` line names.
const CHAIN_LENGTH: usize = 8;

/// The line that says that there is no finding.
pub const IDLE: &str = "idle: No queue that can be seen has unfinished work.";

/// The line that takes its place where queues could not be read. It has no root.
pub const BLIND: &str = "verdict:unknown No queue could be read, so none can be judged.";

/// Says whether `snapshot` may lack every queue that has work.
pub fn is_blind(snapshot: &Snapshot) -> bool {
    snapshot.incomplete
        || matches!(
            snapshot.gpu_source,
            GpuSource::Asleep | GpuSource::UnknownArchitecture(_)
        )
}

/// How much to write.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    /// The queue whose finding comes first, and which is never left out.
    pub(super) focus: Option<QueueId>,
    pub(super) findings: usize,
    /// For each finding, the most victims and the most queues of a cycle.
    pub(super) queues: usize,
}

/// Explains the queues that `shown` accepts. Their root causes may lie in any queue.
pub fn write(out: &mut dyn Write, analysis: &Analysis<'_>, shown: Selection<'_>) -> fmt::Result {
    let all = Extent {
        focus: None,
        findings: usize::MAX,
        queues: usize::MAX,
    };
    write_extent(out, analysis, shown, all)
}

pub(super) fn write_extent(
    out: &mut dyn Write,
    analysis: &Analysis<'_>,
    shown: Selection<'_>,
    extent: Extent,
) -> fmt::Result {
    let findings = analysis.findings().filter(|finding| {
        shown(finding.root.queue) || finding.members().any(|blockage| shown(blockage.queue))
    });
    let count = findings.clone().count();
    let has_focus =
        |finding: &Finding<'_>| finding.members().any(|blockage| extent.is_focus(blockage));
    for finding in first_those(findings, has_focus).take(extent.findings) {
        write_finding(out, finding, shown, extent)?;
    }
    if count == 0 {
        let snapshot = analysis.snapshot();
        writeln!(out, "{}", if is_blind(snapshot) { BLIND } else { IDLE })?;
    }
    write_left_out(out, "", count, extent.findings, "root causes")?;
    write_blind_spots(out, analysis.snapshot())
}

impl Extent {
    fn is_focus(&self, blockage: &Blockage<'_>) -> bool {
        self.focus == Some(blockage.queue.id)
    }
}

/// Returns the `items` that `first` accepts, then the others.
fn first_those<T>(
    items: impl Iterator<Item = T> + Clone,
    first: impl Fn(&T) -> bool + Copy,
) -> impl Iterator<Item = T> + Clone {
    let others = items.clone().filter(move |item| !first(item));
    items.filter(first).chain(others)
}

fn write_finding(
    out: &mut dyn Write,
    finding: Finding<'_>,
    shown: Selection<'_>,
    extent: Extent,
) -> fmt::Result {
    let root = finding.root;
    let verdict = finding.cause.verdict;
    writeln!(out, "verdict:{verdict} {}", Headline(finding))?;

    // A queue that waits for its own deferred update is one entry, with that wait.
    let own = finding
        .members()
        .find(|blockage| blockage.queue.id == root.queue.id);
    write_blockage(out, "root", finding, own.unwrap_or(root))?;

    let cycle = finding.rest_of_cycle();
    for blockage in cycle.clone().take(extent.queues) {
        write_blockage(out, "cycle", finding, blockage)?;
    }
    write_left_out(
        out,
        "  ",
        cycle.count(),
        extent.queues,
        "queues of the cycle",
    )?;

    let victims = finding
        .members()
        .filter(|blockage| !blockage.in_cycle && blockage.queue.id != root.queue.id);
    let listed = victims.clone().filter(|blockage| shown(blockage.queue));
    let count = listed.clone().count();
    let is_peer = |blockage: &&Blockage<'_>| finding.next(blockage).is_none();
    let listed = first_those(listed, is_peer);
    for blockage in first_those(listed, |blockage| extent.is_focus(blockage)).take(extent.queues) {
        let role = if is_peer(&blockage) { "peer" } else { "victim" };
        write_blockage(out, role, finding, blockage)?;
    }
    write_left_out(out, "  ", count, extent.queues, "victims")?;
    match victims.count() - count {
        0 => Ok(()),
        elsewhere => writeln!(out, "  left out: {elsewhere} victims in other contexts"),
    }
}

fn write_blockage(
    out: &mut dyn Write,
    role: &str,
    finding: Finding<'_>,
    blockage: &Blockage<'_>,
) -> fmt::Result {
    let queue = blockage.queue;
    writeln!(out, "  {role}:{} of {}", queue.id, Owner(&queue.process))?;
    let has_widths = finding.snapshot.gpu_source != GpuSource::Lines;
    state::write_wait(out, blockage, has_widths)?;
    if finding.next(blockage).is_some() {
        write!(out, "    chain: {}", queue.id)?;
        let mut chain = finding.chain(blockage);
        for link in chain.by_ref().take(CHAIN_LENGTH) {
            write!(out, " -> {}", link.queue.id)?;
        }
        if chain.next().is_some() {
            write!(out, " -> ... -> {}", finding.end(blockage).queue.id)?;
        }
        out.write_char('\n')?;
    }
    state::write_state(out, queue)
}

fn write_left_out(
    out: &mut dyn Write,
    indent: &str,
    count: usize,
    limit: usize,
    what: &str,
) -> fmt::Result {
    match count.saturating_sub(limit) {
        0 => Ok(()),
        left_out => writeln!(out, "{indent}left out: {left_out} of {count} {what}"),
    }
}

/// Says which queues `snapshot` may lack.
pub(super) fn write_blind_spots(out: &mut dyn Write, snapshot: &Snapshot) -> fmt::Result {
    match snapshot.gpu_source {
        GpuSource::NoGpu | GpuSource::Panthor => {}
        GpuSource::Registers => writeln!(
            out,
            "note: Only the GPU's registers are read. Groups that are on no slot, owners, and \
             jobs that the scheduler holds back cannot be seen."
        )?,
        GpuSource::Asleep => writeln!(
            out,
            "note: Only the GPU's registers are read, and it is powered down. No GPU queue can be \
             seen."
        )?,
        GpuSource::UnknownArchitecture(architecture) => writeln!(
            out,
            "note: The instructions of GPU architecture {architecture} are not known. No \
             operation of a GPU queue can be seen."
        )?,
        GpuSource::Lines => writeln!(
            out,
            "note: These verdicts rest on the listed operations alone, which show no faults, \
             progress or jobs that a scheduler holds back."
        )?,
    }
    if snapshot.incomplete {
        writeln!(
            out,
            "note: The snapshot is incomplete. Queues may be missing."
        )?;
    }
    Ok(())
}
