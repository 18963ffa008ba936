// SPDX-License-Identifier: GPL-2.0

//! Reports GPU queues that stall, time out or fault, with nobody reading a file.
//!
//! The watcher is a work item that the first job starts. It surveys the queues, which is cheap, and
//! takes a snapshot, which is not, only for one that has stood still. Each run does four things:
//!
//! 1. It reports the faults and resets of which the backend has given notice.
//! 2. It reports the groups that Panthor has timed out. Panthor has forgotten their jobs by then,
//!    so they are shown from a snapshot that was [`saved`] earlier, which [`amend`] updates.
//! 3. It reports the queues that have been still for `fence_signal_timeout_ms`.
//! 4. It saves a snapshot for the jobs that Panthor may time out next.
//!
//! Whether a late queue belongs to a hang that was already reported is decided in [`triage`].
//!
//! The invariant is that a run is due whenever a queue could come to need a report with no further
//! job being queued or started. At all other times none is, so an idle GPU costs no wake-up.

mod amend;
mod history;
mod saved;
mod triage;

use super::notice::Notices;
use super::progress::{Activity, Lateness, Sample, SampleIndex, Samples, SURVEY_PERIOD_MS};
use super::source::Gpu;
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::{QueueId, Snapshot};
use crate::device::controls::Controls;
use crate::device::coverage::Coverage;
use crate::device::deadline::Deadline;
use crate::device::scope::Scope;
use crate::device::Device;
use crate::kapi::work::{Handler, Work, Workqueue};
use crate::report::Reporter;
use core::ptr;
use history::History;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::{static_lock_class, time::msecs_to_jiffies};
use saved::SavedSnapshots;
use triage::{Symptom, Triage};

/// The most snapshots that one survey takes for the queues that it finds late. A snapshot is
/// bounded, so one may not hold them all.
const SNAPSHOTS_PER_SURVEY: usize = 4;

/// The time between surveys, while the events of an incident are still coming.
const INCIDENT_PERIOD_MS: u32 = 10;

/// What a survey has found.
#[derive(Default)]
struct Survey {
    now_ms: u64,
    present: SampleIndex,
    /// Queues that have gone, though their jobs may yet time out.
    left_behind: SampleIndex,
    /// The queues whose lateness has grown.
    late: List<Sample>,
    /// The queues of the groups that Panthor has ended for taking too long.
    timed_out: List<Sample>,
    notices: Notices,
    /// The newest incident that would be due a report, if reports were not switched off.
    silenced: Option<u32>,
    /// Something may come to need a report with no further job being queued or started.
    is_busy: bool,
}

impl Survey {
    /// Tells of each event once.
    fn of(samples: &mut Samples, notices: Notices, now_ms: u64, controls: &Controls) -> Self {
        let mut survey = Self {
            now_ms,
            ..Self::default()
        };
        let outcome = match controls.enabled() {
            true => {
                survey.notices = notices;
                survey.add_queues(samples, controls)
            }
            false => {
                survey.notices.is_unsettled = notices.is_unsettled;
                survey.silenced = notices.due.iter().map(|it| it.incident).max();
                samples.take_timed_out().map(drop)
            }
        };
        survey.is_busy = outcome.is_err()
            || !samples.left_behind().is_empty()
            || samples
                .present()
                .iter()
                .any(|sample| match sample.position.activity {
                    Activity::Started => true,
                    Activity::Held => sample.handled < Lateness::LongOverdue,
                    Activity::Ended => false,
                });
        survey
    }

    /// On an error, the next survey tells of the late queues and of the timeouts.
    fn add_queues(&mut self, samples: &mut Samples, controls: &Controls) -> Result {
        let (present, left_behind) = (samples.present(), samples.left_behind());
        (self.present, self.left_behind) =
            (SampleIndex::new(present)?, SampleIndex::new(left_behind)?);
        if self.notices.is_resetting {
            return Ok(());
        }
        let lateness = |sample: &Sample| match sample.position.activity {
            Activity::Ended => Lateness::InTime,
            _ => sample.lateness(self.now_ms, controls),
        };
        let late = present.iter().filter(|it| lateness(it) > it.handled);
        let late = List::collect(late.map(|sample| Sample {
            handled: lateness(sample),
            ..sample.clone()
        }))?;
        self.timed_out = samples.take_timed_out()?;
        late.iter().for_each(|sample| samples.set_handled(sample));
        self.late = late;
        Ok(())
    }

    fn sample_indexes(&self) -> [&SampleIndex; 2] {
        [&self.present, &self.left_behind]
    }
}

/// What the watcher remembers from one survey to the next.
#[derive(Default)]
struct WatcherState {
    saved: SavedSnapshots,
    history: History,
}

#[pin_data]
pub(super) struct Watcher {
    device: Arc<Device>,
    gpu: Arc<Gpu>,
    reporter: Arc<Reporter>,
    /// A job was announced, and may have been queued only after the last survey.
    job_announced: Atomic<bool>,
    /// A snapshot is saved for a job that Panthor may time out.
    has_saved: Atomic<bool>,
    #[pin]
    state: Mutex<WatcherState>,
}

impl Watcher {
    pub(super) fn new(
        device: Arc<Device>,
        gpu: Arc<Gpu>,
        reporter: Arc<Reporter>,
        queue: Arc<Workqueue>,
    ) -> impl PinInit<Work<Self>> {
        let watcher = pin_init!(Self {
            device,
            gpu,
            reporter,
            job_announced: Atomic::new(false),
            has_saved: Atomic::new(false),
            state <- new_mutex!(WatcherState::default(), "Watcher::state"),
        });
        Work::new(queue, watcher, c"Watcher", static_lock_class!())
    }

    /// Makes sure that a survey is due. This runs for every job, so mostly it only reads a flag.
    pub(super) fn on_job(this: &Work<Self>) {
        if !this.job_announced.load(Relaxed) {
            this.job_announced.store(true, Relaxed);
            this.schedule(msecs_to_jiffies(SURVEY_PERIOD_MS));
        }
    }

    /// Surveys at once if a job may have timed out, since its program will soon destroy the group.
    pub(super) fn on_group_ended(this: &Work<Self>) {
        if this.has_saved.load(Relaxed) {
            this.reschedule(0);
        }
    }

    fn survey(&self) -> Result<Survey> {
        let device = &*self.device;
        let survey = self.gpu.survey(device, |samples, notices, now_ms| {
            Ok(Survey::of(samples, notices, now_ms, &device.controls))
        })?;
        Ok(survey.unwrap_or_default())
    }

    fn act_on(&self, mut survey: Survey) {
        let mut state = self.state.lock();
        let WatcherState { saved, history } = &mut *state;
        sort_by_key(&mut survey.timed_out, by_group);
        sort_by_key(&mut survey.late, by_group);
        history.last_silenced = history.last_silenced.max(survey.silenced);
        self.report_incidents(&survey, history);
        self.report_timeouts(&survey, saved, history);
        self.report_stalls(&mut survey, history);

        let samples = survey
            .sample_indexes()
            .into_iter()
            .flat_map(SampleIndex::as_slice);
        let at_risk = samples.filter(|sample| sample.can_time_out() && !history.is_closed(sample));
        saved.retain_for(at_risk.clone());
        let stale = saved.stalest(at_risk, survey.now_ms);
        if let Some(snapshot) = stale.and_then(|it| self.reporter.snapshot(around(it.id.context())))
        {
            // Short of memory, the next survey tries again.
            let _ = saved.add(snapshot, &survey.present, survey.now_ms);
        }
        self.has_saved.store(!saved.is_empty(), Relaxed);
        history.retain_for(Iterator::chain(
            saved.sample_indexes(),
            survey.sample_indexes(),
        ));
    }

    fn report_incidents(&self, survey: &Survey, history: &mut History) {
        let (present, now_ms) = (&survey.present, survey.now_ms);
        for notice in survey.notices.due.iter() {
            if let Some(permit) = self.reporter.permit_for_fault(notice.process) {
                let coverage = around(notice.context).with_excerpts();
                let snapshot = self.reporter.snapshot(coverage.about(notice.incident));
                Triage::with(
                    &self.reporter,
                    snapshot.as_ref(),
                    present,
                    now_ms,
                    |triage| triage.report_incident(notice, permit, history),
                );
            }
        }
        let samples = survey
            .sample_indexes()
            .into_iter()
            .flat_map(SampleIndex::as_slice);
        for sample in Iterator::chain(samples, survey.timed_out.iter()) {
            let explains = |&(group, id): &(u64, u32)| {
                group == sample.group && Some(id) > history.last_silenced
            };
            if survey.notices.explained.iter().any(explains) {
                history.end(sample, now_ms);
            }
        }
    }

    fn report_timeouts(&self, survey: &Survey, saved: &SavedSnapshots, history: &mut History) {
        let (device, samples, now_ms) = (&*self.device, &*survey.timed_out, survey.now_ms);
        let focus = samples.iter().find(|sample| !history.is_closed(sample));
        let after = focus.and_then(|sample| self.snapshot_for(sample));
        let timeouts = amend::Timeouts {
            samples,
            after: after.as_deref(),
            now_ms,
            controls: &device.controls,
        };

        // Oldest first, since a later snapshot may show a root as dead. A group that none holds, as
        // after a failed reset, is shown as it is afterwards.
        for before in Iterator::chain(saved.iter().map(Some), [None]) {
            let is_due = |sample: &Sample, history: &History| {
                saved.of(sample).map(ptr::from_ref) == before.map(ptr::from_ref)
                    && !history.is_closed(sample)
            };
            if !samples.iter().any(|sample| is_due(sample, history)) {
                continue;
            }
            let (snapshot, sample_index) = match before {
                Some(before) => (Some(timeouts.amend(before)), &before.sample_index),
                None => (after.clone(), &survey.present),
            };
            Triage::with(
                &self.reporter,
                snapshot.as_ref(),
                sample_index,
                now_ms,
                |triage| {
                    for sample in samples {
                        if is_due(sample, history) {
                            triage.report(sample, Symptom::Timeout, history);
                        }
                    }
                },
            );
        }
        samples
            .iter()
            .for_each(|sample| history.end(sample, now_ms));
    }

    fn report_stalls(&self, survey: &mut Survey, history: &mut History) {
        let (late, now_ms) = (&mut survey.late, survey.now_ms);
        late.retain(|sample| match sample.handled {
            Lateness::Late => !history.is_closed(sample),
            _ => !history.is_closed(sample) && history.role(sample).is_none(),
        });
        for attempt in 0..=SNAPSHOTS_PER_SURVEY {
            let Some(focus) = late.first().cloned() else {
                return;
            };
            let snapshot = (attempt < SNAPSHOTS_PER_SURVEY).then(|| self.snapshot_for(&focus));
            let snapshot = snapshot.flatten();
            // Those that have timed out meanwhile are left to the next survey.
            late.retain(|sample| !sample.is_over());
            let sample_index = &survey.present;
            Triage::with(
                &self.reporter,
                snapshot.as_ref(),
                sample_index,
                now_ms,
                |triage| {
                    for sample in stillest_of_each_group(late) {
                        if !triage.lacks(sample, &focus) {
                            triage.report(sample, Symptom::Stall(sample.handled), history);
                        }
                    }
                    late.retain(|sample| triage.lacks(sample, &focus));
                },
            );
        }
    }

    fn snapshot_for(&self, focus: &Sample) -> Option<Arc<Snapshot>> {
        (self.reporter).snapshot(around(focus.id.context()).with_excerpts())
    }
}

impl Handler for Watcher {
    fn run(this: &Work<Self>) {
        let was_announced = this.job_announced.xchg(false, Relaxed);
        let (is_busy, is_unsettled) = this.survey().map_or((true, false), |survey| {
            let state = (survey.is_busy, survey.notices.is_unsettled);
            this.act_on(survey);
            state
        });
        if is_unsettled {
            // A job may have had a later run scheduled meanwhile.
            this.reschedule(msecs_to_jiffies(INCIDENT_PERIOD_MS));
        } else if was_announced || is_busy {
            this.schedule(msecs_to_jiffies(SURVEY_PERIOD_MS));
        }
    }
}

/// Covers the whole device, with one context first.
fn around(context: u32) -> Coverage {
    Coverage::everything(Some(Scope::Gpu { context }), Deadline::patient())
}

/// Returns, of `samples` that are sorted by [`by_group`], the one longest still in each group. A
/// report covers the whole group.
fn stillest_of_each_group(samples: &[Sample]) -> impl Iterator<Item = &Sample> {
    samples
        .chunk_by(|a, b| a.group == b.group)
        .filter_map(<[_]>::first)
}

/// Puts the samples of a group together, with the one longest still first.
fn by_group(sample: &Sample) -> (u64, u64, QueueId) {
    (sample.group, sample.since_ms, sample.id)
}
