// SPDX-License-Identifier: GPL-2.0

//! Reports GPU queues that stall or time out, with nobody reading a file.
//!
//! Panthor gives no warning that could wait for a walk before it ends a group. So while a job has
//! been on its ring for long, the watcher keeps a recent snapshot, and logs that if the job fails.

use super::progress::{Activity, Mark};
use crate::analysis::list::List;
use crate::analysis::report::{Event, Trigger};
use crate::analysis::snapshot::{Health, QueueId, Snapshot};
use crate::deadline::Deadline;
use crate::device::Device;
use crate::kapi::work::{Handler, Work, Workqueue};
use crate::scope::Scope;
use core::mem::discriminant;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::{static_lock_class, time::msecs_to_jiffies};

/// The time between surveys, while there is unfinished work.
const PERIOD_MS: u32 = 250;

/// A snapshot is kept from when a job has been still for this long. Panthor ends a group after 5 s,
/// but the firmware's own timer can do so after 2.6 s.
const SUSPECT_MS: u64 = 1_500;

/// The age at which the kept snapshot is replaced.
const KEEP_MS: u64 = 700;

struct Kept {
    snapshot: Arc<Snapshot>,
    taken_ms: u64,
}

/// What a survey calls for.
#[derive(Default)]
struct Findings {
    /// At most one for each context and kind of event, since a report shows a whole context.
    triggers: List<Trigger>,
    /// The queues that Panthor may soon time out.
    suspects: List<QueueId>,
    /// Something may come to need a report with no further job being queued or started.
    is_busy: bool,
}

#[pin_data]
pub(super) struct Watcher {
    device: Arc<Device>,
    /// A job was announced, and may have been queued only after the last survey.
    has_news: Atomic<bool>,
    #[pin]
    kept: Mutex<Option<Kept>>,
}

impl Watcher {
    pub(super) fn new(device: Arc<Device>, queue: Arc<Workqueue>) -> impl PinInit<Work<Self>> {
        let watcher = pin_init!(Self {
            device,
            has_news: Atomic::new(false),
            kept <- new_mutex!(None, "Watcher::kept"),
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

    fn survey(&self) -> Result<Findings> {
        let (device, controls) = (&*self.device, &self.device.controls);
        let findings = device.gpu.look(device, Deadline::patient(), |look| {
            let survey = look.survey()?;
            let now_ms = device.awake_ms();
            let left_behind = look.state.marks.update(survey, now_ms);
            let mut findings = Findings::default();
            if controls.enabled() {
                findings.note_timeouts(&left_behind)?;
                let timeout_ms = controls.timeout_ms().into();
                findings.note_stalls(look.state.marks.all(), now_ms, timeout_ms)?;
            }
            findings.is_busy = look.state.marks.all().iter().any(|mark| {
                let activity = mark.position.activity;
                activity == Activity::Started || (activity == Activity::Held && !mark.reported)
            });
            Ok(findings)
        })?;
        Ok(findings.unwrap_or_default())
    }

    fn report(&self, trigger: &Trigger, kept: Option<&Kept>) {
        let Some(permit) = self.device.reporter.permit() else {
            return;
        };
        let before_the_end = kept.map(|kept| &kept.snapshot).filter(|snapshot| {
            let has_queue = snapshot
                .queues
                .iter()
                .any(|queue| queue.id == trigger.queue);
            trigger.event == Event::GroupTimedOut && has_queue
        });
        let evidence = before_the_end
            .cloned()
            .or_else(|| self.evidence(trigger.queue));
        permit.report(trigger, evidence, self.device.gpu.id());
    }

    fn evidence(&self, queue: QueueId) -> Option<Arc<Snapshot>> {
        let context = queue.context();
        self.device
            .evidence(Scope::Gpu { context }, Deadline::patient())
    }

    /// Returns a snapshot with `suspects` in it, if it is time for one and it is better than `kept`.
    fn renew(&self, suspects: &[QueueId], kept: Option<&Kept>) -> Option<Kept> {
        let taken_ms = self.device.awake_ms();
        if kept.is_some_and(|kept| taken_ms.saturating_sub(kept.taken_ms) < KEEP_MS) {
            return None;
        }
        let snapshot = self.evidence(*suspects.first()?)?;
        let is_alive = |id: &QueueId| {
            let queue = snapshot.queues.iter().find(|queue| queue.id == *id);
            queue.is_some_and(|queue| queue.health != Health::TimedOut)
        };
        // One that came too late must not replace one that was in time.
        (kept.is_none() || suspects.iter().all(is_alive)).then_some(Kept { snapshot, taken_ms })
    }
}

impl Handler for Watcher {
    fn run(this: &Work<Self>) {
        let had_news = this.has_news.xchg(false, Relaxed);
        let is_busy = this.survey().map_or(true, |findings| {
            let mut kept = this.kept.lock();
            for trigger in findings.triggers.iter() {
                this.report(trigger, kept.as_ref());
            }
            let renewed = this.renew(&findings.suspects, kept.as_ref());
            if renewed.is_some() || findings.suspects.is_empty() {
                *kept = renewed;
            }
            findings.is_busy
        });
        if had_news || is_busy {
            this.schedule(msecs_to_jiffies(PERIOD_MS));
        }
    }
}

impl Findings {
    fn add(&mut self, mark: &Mark, event: Event) -> Result {
        let is_covered = self.triggers.iter().any(|trigger| {
            trigger.queue.context() == mark.id.context()
                && discriminant(&trigger.event) == discriminant(&event)
        });
        if !is_covered {
            self.triggers.push(Trigger {
                queue: mark.id,
                process: mark.process,
                event,
            })?;
        }
        Ok(())
    }

    /// Every job of a group ends with the one that took too long, which is the one longest still.
    fn note_timeouts(&mut self, left_behind: &[Mark]) -> Result {
        let timed_out = List::collect(left_behind.iter().filter(|mark| mark.has_timed_out()))?;
        for mark in timed_out.iter() {
            let mut siblings = timed_out.iter().filter(|other| other.group == mark.group);
            if !siblings.any(|other| other.reported || other.since_ms < mark.since_ms) {
                self.add(mark, Event::GroupTimedOut)?;
            }
        }
        Ok(())
    }

    fn note_stalls(&mut self, marks: &mut [Mark], now_ms: u64, timeout_ms: u64) -> Result {
        for mark in marks.iter_mut() {
            let (activity, waited_ms) = (mark.position.activity, mark.still_ms(now_ms));
            if mark.reported || activity == Activity::Ended {
                continue;
            }
            if waited_ms >= timeout_ms {
                self.add(mark, Event::NoProgress { waited_ms })?;
                mark.reported = true;
            } else if waited_ms >= SUSPECT_MS && activity == Activity::Started {
                self.suspects.push(mark.id)?;
            }
        }
        Ok(())
    }
}
