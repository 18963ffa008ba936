// SPDX-License-Identifier: GPL-2.0

//! One report for each hang: decides whether a late queue is news, and if so reports it.
//!
//! One mistake makes many queues late, and at different times: the queue at the root, those that
//! wait for it, and each of them again when Panthor times its group out. So reports are counted by
//! root cause, not by queue. Panthor ends a group as a whole, so a *hang* is all the root causes
//! that hold up one group, with all their victims.
//!
//! The invariant is that once a root cause has been reported, the [`History`] has its root and its
//! verdict for each of its queues, for as long as that queue stands at the same job. A cause is
//! news only if none of its queues is there with the same root and verdict.

use super::history::{History, Role};
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::findings::{Analysis, Blockage, Cause, Finding, Verdict};
use crate::analysis::snapshot::incident::Timeout;
use crate::analysis::snapshot::{GpuSource, Health, Queue, QueueId, Root, Selection, Snapshot};
use crate::analysis::text::report::{Event, Trigger};
use crate::gpu::notice::Notice;
use crate::gpu::progress::{siblings, Activity, Lateness, Sample, SampleIndex, SURVEY_PERIOD_MS};
use crate::report::{Content, Permit, Reporter};
use core::cell::Cell;
use kernel::error::Result;
use kernel::sync::Arc;

/// The most queues of other contexts that a report shows.
const MOST_OTHERS: usize = 16;

/// What a survey saw of a queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Symptom {
    /// It has been still for too long.
    Stall(Lateness),
    /// Panthor has ended its group.
    Timeout,
}

/// Whether a [`TriagedFinding`] is in the history yet. Many groups may share one; it is entered once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Entered {
    No,
    AsOpen,
    AsFinal,
}

/// One finding of the analysis: a root, and the queues that it holds up.
struct TriagedFinding<'a> {
    finding: Finding<'a>,
    entered: Cell<Entered>,
}

impl TriagedFinding<'_> {
    fn verdict(&self) -> Verdict {
        self.finding.diagnosis.verdict
    }

    fn is_certain(&self) -> bool {
        !matches!(self.verdict(), Verdict::Unknown | Verdict::Running)
            || self.finding.diagnosis.cause.is_some()
    }

    /// Says whether it is of a fault or a reset, which has a report of its own.
    fn is_of_incident(&self, history: &History) -> bool {
        let incident = self.finding.incident;
        let incident = incident.filter(|it| Some(it.id) > history.last_silenced);
        let cause = self.finding.diagnosis.cause.map(Cause::verdict);
        incident.is_some_and(|it| it.firmware.is_some() || cause == Some(Verdict::WriterFaulted))
    }

    /// Says whether its root is busy with work that cannot be judged, or seems to be finishing.
    fn is_working(&self) -> bool {
        let Some(root) = self.finding.blockage else {
            return false;
        };
        let details = root.queue.details.as_deref();
        !self.is_certain()
            && root.awaited.is_none()
            && details
                .and_then(|it| it.work)
                .is_some_and(|work| work.suspects.is_some())
    }

    fn is_culprit(&self, blockage: &Blockage<'_>) -> bool {
        blockage.in_cycle || !blockage.is_held_up()
    }
}

/// An unfinished queue, and the index of its cause.
struct Member<'a> {
    blockage: &'a Blockage<'a>,
    cause: usize,
}

/// One snapshot, for all the queues that one survey found late.
pub(super) struct Triage<'a> {
    reporter: &'a Reporter,
    snapshot: Option<&'a Arc<Snapshot>>,
    analysis: Option<&'a Analysis<'a>>,
    sample_index: &'a SampleIndex,
    now_ms: u64,
    /// A GPU queue that is not among `members` has no work.
    is_complete: bool,
    causes: List<TriagedFinding<'a>>,
    /// Sorted by name. Short of memory, it is empty.
    members: List<Member<'a>>,
}

impl<'a> Triage<'a> {
    /// Analyses `snapshot` and lends the result to `ask`. `sample_index` is of the same time.
    pub(super) fn with(
        reporter: &Reporter,
        snapshot: Option<&Arc<Snapshot>>,
        sample_index: &SampleIndex,
        now_ms: u64,
        ask: impl FnOnce(&Triage<'_>),
    ) {
        let analysis = snapshot.and_then(|snapshot| Analysis::new(snapshot).ok());
        let index = analysis.as_ref().and_then(|it| index(it).ok());
        let is_complete = index.is_some()
            && snapshot.is_some_and(|it| {
                !it.incomplete && !matches!(it.gpu_source, GpuSource::UnknownArchitecture(_))
            });
        let (causes, members) = index.unwrap_or_default();
        ask(&Triage {
            reporter,
            snapshot,
            analysis: analysis.as_ref(),
            sample_index,
            now_ms,
            is_complete,
            causes,
            members,
        });
    }

    /// Says whether the group of `sample` was crowded out by the context of `focus`, or by others.
    pub(super) fn lacks(&self, sample: &Sample, focus: &Sample) -> bool {
        self.snapshot.is_some_and(|snapshot| snapshot.incomplete)
            && sample.id.context() != focus.id.context()
            && self.group(sample).is_empty()
    }

    /// Reports the hang of the group of `sample`, if that is news.
    pub(super) fn report(&self, sample: &Sample, symptom: Symptom, history: &mut History) {
        let group = self.group(sample);
        let is_dealt_with = match group {
            // It has finished or been destroyed since the survey.
            [] => self.is_complete && symptom != Symptom::Timeout,
            _ => self.report_causes(sample, group, symptom, history).is_ok(),
        };
        if !is_dealt_with {
            self.report_without_cause(sample, symptom, history);
        }
        if symptom == Symptom::Timeout {
            history.end(sample, self.now_ms);
        }
    }

    /// Reports a fault or a reset, with all that it holds up.
    pub(super) fn report_incident(
        &self,
        notice: &Notice,
        permit: Permit<'_>,
        history: &mut History,
    ) {
        let is_its = |queue: &Queue| queue.incident() == Some(notice.incident);
        let causes = || {
            self.causes.iter().filter(|it| {
                it.finding
                    .incident
                    .is_some_and(|it| it.id == notice.incident)
            })
        };
        let members = causes().flat_map(|cause| cause.finding.members());
        let others = members
            .map(|it| it.queue)
            .filter(|it| !is_its(it))
            .take(MOST_OTHERS);
        let others = List::collect(others.map(|queue| queue.id)).unwrap_or_default();

        let root = causes().next().map(|cause| cause.finding);
        let unjudged = match notice.process.pid {
            0 => Root::Gpu(0),
            _ => Root::Unknown(0),
        };
        let trigger = Trigger {
            subject: root.map_or(unjudged, |finding| finding.root),
            process: root.map_or(notice.process, |finding| {
                finding
                    .queue()
                    .map(|queue| queue.process)
                    .unwrap_or_default()
            }),
            event: notice.event,
        };
        let content = Content {
            snapshot: self.snapshot,
            analysis: self.analysis,
            shown: &|queue| is_its(queue) || others.contains(&queue.id),
        };
        permit.report(&trigger, &content);
        // A queue that has survived its fault may yet hang.
        let has_ended = |it: &&TriagedFinding<'_>| {
            it.finding
                .queue()
                .is_none_or(|root| root.health != Health::Error)
        };
        let has_victims =
            |it: &&TriagedFinding<'_>| it.finding.diagnosis.cause != Some(Cause::GpuFault);
        causes()
            .filter(has_ended)
            .filter(has_victims)
            .for_each(|cause| self.enter(cause, true, history));
    }

    fn report_without_cause(&self, sample: &Sample, symptom: Symptom, history: &mut History) {
        let group = || self.sample_index.group(sample.id, sample.group);
        if group().all(|sibling| history.role(sibling).is_none()) {
            let shown = |queue: &Queue| group().any(|sibling| sibling.id == queue.id);
            self.log(sample, symptom, &shown);
        }
        let role = Role {
            root: sample.id.into(),
            verdict: Verdict::Unknown,
            cause: None,
            is_culprit: true,
            is_final: false,
        };
        group().for_each(|sibling| history.record(sibling, role));
    }

    fn group(&self, sample: &Sample) -> &[Member<'a>] {
        // Its handle may have passed to another group.
        match self.sample_index.has_group(sample.id, sample.group) {
            true => siblings(&self.members, sample.id, |member| member.blockage.queue.id),
            false => &[],
        }
    }

    fn report_causes(
        &self,
        sample: &Sample,
        group: &[Member<'a>],
        symptom: Symptom,
        history: &mut History,
    ) -> Result {
        if symptom != Symptom::Timeout && self.is_premature(sample, group, symptom, history) {
            return Ok(());
        }
        // A sibling that merely works has no part in the hang.
        let is_involved = |member: &&Member<'_>| {
            self.cause(member).verdict() != Verdict::Running
                || self.cause(member).is_certain()
                || member.blockage.queue.id == sample.id
        };
        let involved = group.iter().filter(is_involved);
        let (mut news, mut has_known_cause) = (List::<&TriagedFinding<'_>>::new(), false);
        for member in involved.clone() {
            let cause = self.cause(member);
            let is_for_kcpu_timer =
                symptom != Symptom::Timeout && is_behind_kcpu(cause, member.blockage);
            if is_for_kcpu_timer || self.is_known(cause, sample, history) {
                has_known_cause = true;
            } else if !news.iter().any(|&other| core::ptr::eq(other, cause)) {
                news.push(cause)?;
            }
        }
        // An `unknown` verdict next to a cause that was reported is most likely its consequence.
        if !has_known_cause || news.iter().any(|cause| cause.is_certain()) {
            let shown = self.queues_of(&news, sample, history)?;
            self.log(sample, symptom, &|queue| {
                shown.binary_search(&queue.id).is_ok()
            });
        }
        for member in involved {
            let cause = self.cause(member);
            let is_final = symptom == Symptom::Timeout && cause.is_culprit(member.blockage);
            self.enter(cause, is_final, history);
        }
        Ok(())
    }

    fn sample_of(&self, root: Root) -> Option<&Sample> {
        self.sample_index.get(root.id()?)
    }

    fn cause(&self, member: &Member<'_>) -> &TriagedFinding<'a> {
        &self.causes[member.cause]
    }

    /// Says whether to hold back the report of a stall, because a better one will soon be due:
    /// Panthor is timing the group out, or the root stopped last and still seems to run.
    fn is_premature(
        &self,
        sample: &Sample,
        group: &[Member<'a>],
        symptom: Symptom,
        history: &History,
    ) -> bool {
        // Panthor has timed it out since the survey, so the next survey will tell of that.
        let is_ending = |queue: &Queue| {
            let sample = self.sample_index.get(queue.id);
            queue.health == Health::TimedOut
                && sample.is_some_and(|sample| sample.can_time_out() && !history.is_closed(sample))
        };
        let causes = || group.iter().map(|member| self.cause(member));
        // Its job's last fence has signalled since the survey, and the scheduler has yet to act.
        let is_released = |cause: &TriagedFinding<'_>| {
            let root = self.sample_of(cause.finding.root);
            cause.verdict() == Verdict::Stalled
                && cause
                    .finding
                    .blockage
                    .is_some_and(|root| root.awaited.is_none())
                && root.is_some_and(|root| root.position.activity == Activity::Held)
        };
        let seems_to_move = causes().any(is_released)
            || (causes().any(|cause| cause.verdict() == Verdict::Running)
                && !causes().any(TriagedFinding::is_certain));
        // It ends by itself, or else Panthor ends it soon, and only that tells where it stands.
        let is_at_risk = |cause: &TriagedFinding<'_>| {
            let root = self.sample_of(cause.finding.root);
            cause.is_working() && root.is_some_and(Sample::can_time_out)
        };
        history.is_closed(sample)
            || (causes().any(is_at_risk) && !causes().any(TriagedFinding::is_certain))
            || group.iter().any(|member| is_ending(member.blockage.queue))
            || causes().any(|cause| cause.finding.queue().is_some_and(is_ending))
            || (seems_to_move && symptom == Symptom::Stall(Lateness::Late))
    }

    /// Says whether `cause`, which holds up `late`, has been reported.
    fn is_known(&self, cause: &TriagedFinding<'a>, late: &Sample, history: &History) -> bool {
        if cause.entered.get() != Entered::No || cause.is_of_incident(history) {
            return true;
        }
        let (root, verdict) = (cause.finding.root, cause.verdict());
        if verdict == Verdict::WriterFaulted {
            let root = self.sample_of(root);
            return root.is_some_and(|root| history.ended_ms(root).is_some());
        }
        cause.finding.members().any(|blockage| {
            let Some(sample) = self.sample_index.get(blockage.queue.id) else {
                return false;
            };
            let is_culprit = cause.is_culprit(blockage);
            // A job that was first seen only after this culprit's group had ended is a new hang,
            // though its mistake is the same.
            if let Some(ended_ms) = history.ended_ms(sample) {
                return is_culprit && late.since_ms < ended_ms + u64::from(SURVEY_PERIOD_MS);
            }
            history.role(sample).is_some_and(|role| {
                // A verdict that changes to or from `unknown` is still about the same hang.
                let verdicts = [role.verdict, verdict];
                let cause = cause.finding.diagnosis.cause;
                let has_same_cause = (role.verdict == verdict
                    || verdicts.contains(&Verdict::Unknown))
                    && [None, Some(Cause::Timeout), role.cause].contains(&cause);
                let has_same_root = role.root == root || (role.is_culprit && is_culprit);
                role.is_final || (has_same_cause && has_same_root)
            })
        })
    }

    fn enter(&self, cause: &TriagedFinding<'a>, is_final: bool, history: &mut History) {
        let entered = match is_final {
            true => Entered::AsFinal,
            false => Entered::AsOpen,
        };
        if entered <= cause.entered.get() {
            return;
        }
        cause.entered.set(entered);
        let (root, verdict) = (cause.finding.root, cause.verdict());
        for blockage in cause.finding.members() {
            if let Some(sample) = self.sample_index.get(blockage.queue.id) {
                let role = Role {
                    root,
                    verdict,
                    cause: cause.finding.diagnosis.cause,
                    is_culprit: cause.is_culprit(blockage),
                    is_final: is_final || history.is_closed(sample),
                };
                history.record(sample, role);
            }
        }
        if let (Verdict::WriterFaulted, Some(root)) = (verdict, self.sample_of(root)) {
            history.end(root, self.now_ms);
        }
    }

    /// Returns the names, sorted, of the queues that a report on `causes` for `late` shows.
    fn queues_of(
        &self,
        causes: &[&TriagedFinding<'a>],
        late: &Sample,
        history: &History,
    ) -> Result<List<QueueId>> {
        let is_ended = |id| {
            let sample = self.sample_index.get(id);
            sample.is_some_and(|sample| history.ended_ms(sample).is_some())
        };
        let members = causes.iter().flat_map(|cause| cause.finding.members());
        let names = members
            .map(|blockage| blockage.queue.id)
            .filter(|&id| !is_ended(id));
        let is_near = |id: &QueueId| id.context() == late.id.context();
        let others = names.clone().filter(|id| !is_near(id)).take(MOST_OTHERS);
        let mut names = List::collect(names.filter(is_near).chain(others))?;
        sort_by_key(&mut names, |&id| id);
        Ok(names)
    }

    fn log(&self, sample: &Sample, symptom: Symptom, shown: Selection<'_>) {
        let waited_ms = sample.still_ms(self.now_ms);
        let has_run_out = |member: &Member<'_>| {
            let details = member.blockage.queue.details.as_deref();
            matches!(
                details.and_then(|it| it.timeout),
                Some(Timeout::Progress(_))
            )
        };
        let trigger = Trigger {
            subject: sample.id.into(),
            process: sample.process,
            event: match symptom {
                Symptom::Stall(_) => Event::NoProgress { waited_ms },
                Symptom::Timeout if self.group(sample).iter().any(has_run_out) => {
                    Event::ProgressTimer
                }
                Symptom::Timeout => Event::GroupTimedOut,
            },
        };
        let content = Content {
            snapshot: self.snapshot,
            analysis: self.analysis,
            shown,
        };
        if let Some(permit) = self.reporter.permit() {
            permit.report(&trigger, &content);
        }
    }
}

fn index<'a>(analysis: &'a Analysis<'a>) -> Result<(List<TriagedFinding<'a>>, List<Member<'a>>)> {
    let (mut causes, mut members) = (List::new(), List::new());
    for (cause, finding) in analysis.findings().enumerate() {
        let entered = Cell::new(Entered::No);
        causes.push(TriagedFinding { finding, entered })?;
        members.extend(finding.members().map(|blockage| Member { blockage, cause }))?;
    }
    sort_by_key(&mut members, |member| member.blockage.queue.id);
    Ok((causes, members))
}

/// Says whether `blockage` stands behind a KCPU queue's fence. That is older than any job which
/// depends on it, so the queue's own timer reports the hang.
fn is_behind_kcpu(cause: &TriagedFinding<'_>, blockage: &Blockage<'_>) -> bool {
    let mut chain = cause.finding.chain(blockage);
    chain.any(|link| matches!(link.queue.id, QueueId::Kcpu { .. }))
}
