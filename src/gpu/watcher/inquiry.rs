// SPDX-License-Identifier: GPL-2.0

//! Decides whether a late queue is news, and if so reports its hang and no other.
//!
//! Panthor ends a group as a whole, so a hang is all the root causes that hold up one group, with
//! all their victims. A root cause is news unless it was reported with the same root and verdict.

use super::ledger::{Ledger, Part};
use super::PERIOD_MS;
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::findings::{Analysis, Blockage, Finding, Verdict};
use crate::analysis::snapshot::{GpuSource, Health, Queue, QueueId, Selection, Snapshot};
use crate::analysis::text::report::{Event, Trigger};
use crate::device::Device;
use crate::gpu::progress::{siblings, Lateness, Mark, Roster};
use crate::report::Content;
use core::cell::Cell;
use kernel::error::Result;
use kernel::sync::Arc;

/// The most queues of other contexts that a report shows.
const STRANGERS: usize = 16;

/// Why a queue is looked into.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Stall(Lateness),
    /// Panthor has ended its group.
    Timeout,
}

/// How far a [`Case`] is in the ledger. Many groups may share one, which is entered only once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Entered {
    No,
    AsOpen,
    AsFinal,
}

/// A root cause.
struct Case<'a> {
    finding: Finding<'a>,
    entered: Cell<Entered>,
}

impl Case<'_> {
    fn verdict(&self) -> Verdict {
        self.finding.cause.verdict
    }

    fn is_certain(&self) -> bool {
        !matches!(self.verdict(), Verdict::Unknown | Verdict::Running)
    }

    fn is_culprit(&self, blockage: &Blockage<'_>) -> bool {
        blockage.in_cycle || self.finding.next(blockage).is_none()
    }
}

/// An unfinished queue, and the index of its case.
struct Member<'a> {
    blockage: &'a Blockage<'a>,
    case: usize,
}

/// One snapshot, for all the queues that one survey found late.
pub(super) struct Inquiry<'a> {
    device: &'a Device,
    snapshot: Option<&'a Arc<Snapshot>>,
    analysis: Option<&'a Analysis<'a>>,
    roster: &'a Roster,
    now_ms: u64,
    /// A GPU queue that is not among `members` has no work.
    is_complete: bool,
    cases: List<Case<'a>>,
    /// Sorted by name. Short of memory, it is empty.
    members: List<Member<'a>>,
}

impl<'a> Inquiry<'a> {
    /// Analyses `snapshot`, in which `roster` tells who is who, for `ask`.
    pub(super) fn hold(
        device: &Device,
        snapshot: Option<&Arc<Snapshot>>,
        roster: &Roster,
        now_ms: u64,
        ask: impl FnOnce(&Inquiry<'_>),
    ) {
        let analysis = snapshot.and_then(|snapshot| Analysis::new(snapshot).ok());
        let index = analysis.as_ref().and_then(|it| index(it).ok());
        let is_complete = index.is_some()
            && snapshot.is_some_and(|it| {
                !it.incomplete && !matches!(it.gpu_source, GpuSource::UnknownArchitecture(_))
            });
        let (cases, members) = index.unwrap_or_default();
        ask(&Inquiry {
            device,
            snapshot,
            analysis: analysis.as_ref(),
            roster,
            now_ms,
            is_complete,
            cases,
            members,
        });
    }

    /// Says whether the group of `mark` was crowded out by the context of `focus`, or by others.
    pub(super) fn lacks(&self, mark: &Mark, focus: &Mark) -> bool {
        self.snapshot.is_some_and(|snapshot| snapshot.incomplete)
            && mark.id.context() != focus.id.context()
            && self.group(mark).is_empty()
    }

    /// Reports the hang of the group of `mark`, if that is news.
    pub(super) fn report(&self, mark: &Mark, occasion: Occasion, ledger: &mut Ledger) {
        let group = self.group(mark);
        let is_dealt_with = match group {
            // It has finished or been destroyed since the survey.
            [] => self.is_complete && occasion != Occasion::Timeout,
            _ => self.report_cases(mark, group, occasion, ledger).is_ok(),
        };
        if !is_dealt_with {
            self.report_without_cause(mark, occasion, ledger);
        }
        if occasion == Occasion::Timeout {
            ledger.end(mark, self.now_ms);
        }
    }

    fn report_without_cause(&self, mark: &Mark, occasion: Occasion, ledger: &mut Ledger) {
        let group = || self.roster.group(mark.id, mark.group);
        if group().all(|sibling| ledger.part(sibling).is_none()) {
            let shown = |queue: &Queue| group().any(|sibling| sibling.id == queue.id);
            self.log(mark, occasion, &shown);
        }
        let part = Part {
            root: mark.id,
            verdict: Verdict::Unknown,
            is_culprit: true,
            is_final: false,
        };
        group().for_each(|sibling| ledger.record(sibling, part));
    }

    fn group(&self, mark: &Mark) -> &[Member<'a>] {
        // Its handle may have passed to another group.
        match self.roster.has_group(mark.id, mark.group) {
            true => siblings(&self.members, mark.id, |member| member.blockage.queue.id),
            false => &[],
        }
    }

    fn report_cases(
        &self,
        mark: &Mark,
        group: &[Member<'a>],
        occasion: Occasion,
        ledger: &mut Ledger,
    ) -> Result {
        if occasion != Occasion::Timeout && self.is_premature(mark, group, occasion, ledger) {
            return Ok(());
        }
        // A sibling that merely works has no part in the hang.
        let is_involved = |member: &&Member<'_>| {
            self.case(member).verdict() != Verdict::Running || member.blockage.queue.id == mark.id
        };
        let involved = group.iter().filter(is_involved);
        let (mut news, mut has_history) = (List::<&Case<'_>>::new(), false);
        for member in involved.clone() {
            let case = self.case(member);
            let is_timers = occasion != Occasion::Timeout && is_behind_kcpu(case, member.blockage);
            if is_timers || self.is_known(case, mark, ledger) {
                has_history = true;
            } else if !news.iter().any(|&other| core::ptr::eq(other, case)) {
                news.push(case)?;
            }
        }
        // What cannot be judged, beside a known cause, most likely follows from that.
        if !has_history || news.iter().any(|case| case.is_certain()) {
            let shown = self.queues_of(&news, mark, ledger)?;
            self.log(mark, occasion, &|queue| {
                shown.binary_search(&queue.id).is_ok()
            });
        }
        for member in involved {
            let case = self.case(member);
            let is_final = occasion == Occasion::Timeout && case.is_culprit(member.blockage);
            self.enter(case, is_final, ledger);
        }
        Ok(())
    }

    fn case(&self, member: &Member<'_>) -> &Case<'a> {
        &self.cases[member.case]
    }

    /// Says whether a stall will soon be better explained, by Panthor's timeout or once a root
    /// that stopped later than its victims is seen to have stopped.
    fn is_premature(
        &self,
        mark: &Mark,
        group: &[Member<'a>],
        occasion: Occasion,
        ledger: &Ledger,
    ) -> bool {
        // Panthor has timed it out since the survey, so the next survey will tell of that.
        let is_ending = |queue: &Queue| {
            let mark = self.roster.get(queue.id);
            queue.health == Health::TimedOut
                && mark.is_some_and(|mark| mark.can_time_out() && !ledger.is_closed(mark))
        };
        let cases = || group.iter().map(|member| self.case(member));
        let seems_to_move = cases().any(|case| case.verdict() == Verdict::Running)
            && !cases().any(Case::is_certain);
        ledger.is_closed(mark)
            || group.iter().any(|member| is_ending(member.blockage.queue))
            || cases().any(|case| is_ending(case.finding.root.queue))
            || (seems_to_move && occasion == Occasion::Stall(Lateness::Late))
    }

    /// Says whether `case`, which holds up `late`, has been reported.
    fn is_known(&self, case: &Case<'a>, late: &Mark, ledger: &Ledger) -> bool {
        if case.entered.get() != Entered::No {
            return true;
        }
        let (root, verdict) = (case.finding.root.queue.id, case.verdict());
        if verdict == Verdict::WriterFaulted {
            let root = self.roster.get(root);
            return root.is_some_and(|root| ledger.ended_ms(root).is_some());
        }
        case.finding.members().any(|blockage| {
            let Some(mark) = self.roster.get(blockage.queue.id) else {
                return false;
            };
            let is_culprit = case.is_culprit(blockage);
            // A job that came after the end of a peer makes the same mistake anew.
            if let Some(ended_ms) = ledger.ended_ms(mark) {
                return is_culprit && late.since_ms < ended_ms + u64::from(PERIOD_MS);
            }
            ledger.part(mark).is_some_and(|part| {
                // To learn of a cause, or to lose sight of it, does not change it.
                let verdicts = [part.verdict, verdict];
                let has_same_cause =
                    part.verdict == verdict || verdicts.contains(&Verdict::Unknown);
                let has_same_root = part.root == root || (part.is_culprit && is_culprit);
                part.is_final || (has_same_cause && has_same_root)
            })
        })
    }

    fn enter(&self, case: &Case<'a>, is_final: bool, ledger: &mut Ledger) {
        let entered = match is_final {
            true => Entered::AsFinal,
            false => Entered::AsOpen,
        };
        if entered <= case.entered.get() {
            return;
        }
        case.entered.set(entered);
        let (root, verdict) = (case.finding.root.queue.id, case.verdict());
        for blockage in case.finding.members() {
            if let Some(mark) = self.roster.get(blockage.queue.id) {
                let part = Part {
                    root,
                    verdict,
                    is_culprit: case.is_culprit(blockage),
                    is_final: is_final || ledger.is_closed(mark),
                };
                ledger.record(mark, part);
            }
        }
        if let (Verdict::WriterFaulted, Some(root)) = (verdict, self.roster.get(root)) {
            ledger.end(root, self.now_ms);
        }
    }

    /// Returns the names, sorted, of the queues that a report on `cases` for `late` shows.
    fn queues_of(
        &self,
        cases: &[&Case<'a>],
        late: &Mark,
        ledger: &Ledger,
    ) -> Result<List<QueueId>> {
        let is_history = |id| {
            let mark = self.roster.get(id);
            mark.is_some_and(|mark| ledger.ended_ms(mark).is_some())
        };
        let members = cases.iter().flat_map(|case| case.finding.members());
        let names = members
            .map(|blockage| blockage.queue.id)
            .filter(|&id| !is_history(id));
        let is_near = |id: &QueueId| id.context() == late.id.context();
        let strangers = names.clone().filter(|id| !is_near(id)).take(STRANGERS);
        let mut names = List::collect(names.filter(is_near).chain(strangers))?;
        sort_by_key(&mut names, |&id| id);
        Ok(names)
    }

    fn log(&self, mark: &Mark, occasion: Occasion, shown: Selection<'_>) {
        let waited_ms = mark.still_ms(self.now_ms);
        let trigger = Trigger {
            queue: mark.id,
            process: mark.process,
            event: match occasion {
                Occasion::Stall(_) => Event::NoProgress { waited_ms },
                Occasion::Timeout => Event::GroupTimedOut,
            },
        };
        let content = Content {
            evidence: self.snapshot,
            analysis: self.analysis,
            shown,
        };
        if let Some(permit) = self.device.reporter.permit() {
            permit.report(&trigger, &content, self.device.gpu.id());
        }
    }
}

fn index<'a>(analysis: &'a Analysis<'a>) -> Result<(List<Case<'a>>, List<Member<'a>>)> {
    let (mut cases, mut members) = (List::new(), List::new());
    for (case, finding) in analysis.findings().enumerate() {
        let entered = Cell::new(Entered::No);
        cases.push(Case { finding, entered })?;
        members.extend(finding.members().map(|blockage| Member { blockage, case }))?;
    }
    sort_by_key(&mut members, |member| member.blockage.queue.id);
    Ok((cases, members))
}

/// Says whether `blockage` stands behind a KCPU queue's fence. That is older than any job which
/// depends on it, so the queue's own timer reports the hang.
fn is_behind_kcpu(case: &Case<'_>, blockage: &Blockage<'_>) -> bool {
    let mut chain = case.finding.chain(blockage);
    chain.any(|link| matches!(link.queue.id, QueueId::Kcpu { .. }))
}
