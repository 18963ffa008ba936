// SPDX-License-Identifier: GPL-2.0

//! Reports GPU queues that stall or time out, with nobody reading a file.
//!
//! Surveys tell which queues are late. Whether that is news is decided by root cause, in
//! [`inquiry`]. A group that Panthor has ended is shown from a snapshot that was [`kept`].

mod inquiry;
mod kept;
mod last_words;
mod ledger;

use super::progress::{Activity, Lateness, Mark, Marks, Roster};
use crate::analysis::collections::list::List;
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::{QueueId, Snapshot};
use crate::controls::Controls;
use crate::deadline::Deadline;
use crate::device::Device;
use crate::kapi::work::{Handler, Work, Workqueue};
use crate::scope::Scope;
use core::ptr;
use inquiry::{Inquiry, Occasion};
use kept::Keepsakes;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::{static_lock_class, time::msecs_to_jiffies};
use ledger::Ledger;

/// The time between surveys, while there is unfinished work.
const PERIOD_MS: u32 = 250;

/// The most snapshots that one survey takes for the queues that it finds late. A snapshot is
/// bounded, so one may not hold them all.
const SNAPSHOTS_PER_SURVEY: usize = 4;

/// What a survey has found.
#[derive(Default)]
struct Survey {
    now_ms: u64,
    present: Roster,
    /// Queues that have gone, though their jobs may yet time out.
    left_behind: Roster,
    /// The queues whose lateness has grown.
    late: List<Mark>,
    /// The queues of the groups that Panthor has ended for taking too long.
    timed_out: List<Mark>,
    /// Something may come to need a report with no further job being queued or started.
    is_busy: bool,
}

impl Survey {
    /// Tells of each event once. On an error, the next survey tells of it.
    fn of(marks: &mut Marks, now_ms: u64, controls: &Controls) -> Result<Self> {
        let mut survey = Self::default();
        let lateness = |mark: &Mark| match mark.position.activity {
            Activity::Ended => Lateness::InTime,
            _ => mark.lateness(now_ms, controls),
        };
        if controls.enabled() {
            let present = marks.present().iter();
            let late = present.filter(|mark| lateness(mark) > mark.handled);
            survey = Self {
                late: List::collect(late.map(|mark| Mark {
                    handled: lateness(mark),
                    ..mark.clone()
                }))?,
                present: Roster::new(marks.present())?,
                left_behind: Roster::new(marks.left_behind())?,
                timed_out: marks.take_timed_out()?,
                now_ms,
                is_busy: false,
            };
            survey.late.iter().for_each(|mark| marks.set_handled(mark));
        } else {
            marks.take_timed_out()?;
        }
        survey.is_busy = !marks.left_behind().is_empty()
            || marks
                .present()
                .iter()
                .any(|mark| match mark.position.activity {
                    Activity::Started => true,
                    Activity::Held => mark.handled < Lateness::LongOverdue,
                    Activity::Ended => false,
                });
        Ok(survey)
    }

    fn rosters(&self) -> [&Roster; 2] {
        [&self.present, &self.left_behind]
    }
}

/// What the watcher remembers from one survey to the next.
#[derive(Default)]
struct Memory {
    kept: Keepsakes,
    ledger: Ledger,
}

#[pin_data]
pub(super) struct Watcher {
    device: Arc<Device>,
    /// A job was announced, and may have been queued only after the last survey.
    has_news: Atomic<bool>,
    /// A snapshot is kept for a job that Panthor may time out.
    has_suspects: Atomic<bool>,
    #[pin]
    memory: Mutex<Memory>,
}

impl Watcher {
    pub(super) fn new(device: Arc<Device>, queue: Arc<Workqueue>) -> impl PinInit<Work<Self>> {
        let watcher = pin_init!(Self {
            device,
            has_news: Atomic::new(false),
            has_suspects: Atomic::new(false),
            memory <- new_mutex!(Memory::default(), "Watcher::memory"),
        });
        Work::new(queue, watcher, c"Watcher", static_lock_class!())
    }

    /// Makes sure that a survey is due. This runs for every job, so mostly it only reads a flag.
    pub(super) fn wake(this: &Work<Self>) {
        if !this.has_news.load(Relaxed) {
            this.has_news.store(true, Relaxed);
            this.schedule(msecs_to_jiffies(PERIOD_MS));
        }
    }

    /// Surveys at once if a job may have timed out, since its program will soon destroy the group.
    pub(super) fn hurry(this: &Work<Self>) {
        if this.has_suspects.load(Relaxed) {
            this.reschedule(0);
        }
    }

    fn survey(&self) -> Result<Survey> {
        let device = &*self.device;
        let survey = device.gpu.look(device, Deadline::patient(), |look| {
            let (survey, now_ms) = (look.survey()?, device.awake_ms());
            look.state.marks.update(survey, now_ms)?;
            Survey::of(&mut look.state.marks, now_ms, &device.controls)
        })?;
        Ok(survey.unwrap_or_default())
    }

    fn act_on(&self, mut survey: Survey) {
        let mut memory = self.memory.lock();
        let Memory { kept, ledger } = &mut *memory;
        sort_by_key(&mut survey.timed_out, by_group);
        sort_by_key(&mut survey.late, by_group);
        self.report_timeouts(&survey, kept, ledger);
        self.report_stalls(&mut survey, ledger);

        let marks = survey.rosters().into_iter().flat_map(Roster::marks);
        let at_risk = marks.filter(|mark| mark.can_time_out() && !ledger.is_closed(mark));
        kept.retain_for(at_risk.clone());
        let stale = kept.stalest(at_risk, survey.now_ms);
        if let Some(snapshot) = stale.and_then(|mark| self.evidence(mark)) {
            // Short of memory, the next survey tries again.
            let _ = kept.add(snapshot, &survey.present, survey.now_ms);
        }
        self.has_suspects.store(!kept.is_empty(), Relaxed);
        ledger.retain_for(Iterator::chain(kept.rosters(), survey.rosters()));
    }

    fn report_timeouts(&self, survey: &Survey, kept: &Keepsakes, ledger: &mut Ledger) {
        let (device, marks, now_ms) = (&*self.device, &*survey.timed_out, survey.now_ms);
        let focus = marks.iter().find(|mark| !ledger.is_closed(mark));
        let after = focus.and_then(|mark| self.evidence(mark));
        let end = last_words::End {
            marks,
            after: after.as_deref(),
            now_ms,
            controls: &device.controls,
        };

        // Oldest first, since a later snapshot may show a root as dead. A group that none holds, as
        // after a failed reset, is shown as it is afterwards.
        for before in Iterator::chain(kept.iter().map(Some), [None]) {
            let is_due = |mark: &Mark, ledger: &Ledger| {
                kept.of(mark).map(ptr::from_ref) == before.map(ptr::from_ref)
                    && !ledger.is_closed(mark)
            };
            if !marks.iter().any(|mark| is_due(mark, ledger)) {
                continue;
            }
            let (snapshot, roster) = match before {
                Some(before) => (Some(end.amend(before)), &before.roster),
                None => (after.clone(), &survey.present),
            };
            Inquiry::hold(device, snapshot.as_ref(), roster, now_ms, |inquiry| {
                for mark in marks {
                    if is_due(mark, ledger) {
                        inquiry.report(mark, Occasion::Timeout, ledger);
                    }
                }
            });
        }
        marks.iter().for_each(|mark| ledger.end(mark, now_ms));
    }

    fn report_stalls(&self, survey: &mut Survey, ledger: &mut Ledger) {
        let (late, now_ms) = (&mut survey.late, survey.now_ms);
        late.retain(|mark| match mark.handled {
            Lateness::Late => !ledger.is_closed(mark),
            _ => !ledger.is_closed(mark) && ledger.part(mark).is_none(),
        });
        for attempt in 0..=SNAPSHOTS_PER_SURVEY {
            let Some(focus) = late.first().cloned() else {
                return;
            };
            let snapshot = (attempt < SNAPSHOTS_PER_SURVEY).then(|| self.evidence(&focus));
            let snapshot = snapshot.flatten();
            // Those that have timed out meanwhile are left to the next survey.
            late.retain(|mark| !mark.is_over());
            let roster = &survey.present;
            Inquiry::hold(&self.device, snapshot.as_ref(), roster, now_ms, |inquiry| {
                for mark in leaders(late) {
                    if !inquiry.lacks(mark, &focus) {
                        inquiry.report(mark, Occasion::Stall(mark.handled), ledger);
                    }
                }
                late.retain(|mark| inquiry.lacks(mark, &focus));
            });
        }
    }

    fn evidence(&self, focus: &Mark) -> Option<Arc<Snapshot>> {
        let context = focus.id.context();
        self.device
            .evidence(Scope::Gpu { context }, Deadline::patient())
    }
}

impl Handler for Watcher {
    fn run(this: &Work<Self>) {
        let had_news = this.has_news.xchg(false, Relaxed);
        let is_busy = this.survey().map_or(true, |survey| {
            let is_busy = survey.is_busy;
            this.act_on(survey);
            is_busy
        });
        if had_news || is_busy {
            this.schedule(msecs_to_jiffies(PERIOD_MS));
        }
    }
}

/// Returns, of `marks` that are sorted by [`by_group`], the one longest still in each group. A
/// report covers the whole group.
fn leaders(marks: &[Mark]) -> impl Iterator<Item = &Mark> {
    marks
        .chunk_by(|a, b| a.group == b.group)
        .filter_map(<[_]>::first)
}

/// Puts the marks of a group together, with the one longest still first.
fn by_group(mark: &Mark) -> (u64, u64, QueueId) {
    (mark.group, mark.since_ms, mark.id)
}
