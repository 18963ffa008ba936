// SPDX-License-Identifier: GPL-2.0

//! The timer that reports and fails a queue's overdue fences.
//!
//! A signal that is processed in time does not touch the timer. The timer wakes when it was last
//! asked to, finds the deadline from the commands that are pending then, and sleeps on or stops.
//! Deadlines are on a clock that stands still during system suspend.

use super::command::{Command, Signal};
use super::context::QueueRef;
use super::queue::{Entry, Queue};
use super::{describe, CHARGED};
use crate::analysis::snapshot;
use crate::controls::Controls;
use crate::kapi::dma_fence::SignallingSection;
use crate::kapi::work::{Handler, Work};
use kernel::prelude::*;
use kernel::rbtree::RBTree;
use kernel::time::{msecs_to_jiffies, Delta};

pub(super) struct Timer {
    work: Pin<KBox<Work<Expiry>>>,
    /// The handler is running, or will run no later than the next deadline.
    running: bool,
}

struct Expiry(QueueRef);

impl Timer {
    pub(super) fn new(queue: QueueRef) -> Result<Self> {
        let work = Work::new::<Error>(
            queue.context.services.timers.clone(),
            Ok(Expiry(queue)),
            c"kcpu_timer",
            kernel::static_lock_class!(),
        );
        Ok(Self {
            work: KBox::pin_init(work, CHARGED)?,
            running: false,
        })
    }

    /// Watches a signal that is being enqueued.
    #[inline]
    pub(super) fn start(&mut self) {
        if !self.running && self.work.controls().enabled() {
            self.sleep(timeout(self.work.controls()));
        }
    }

    /// Has the deadline worked out afresh.
    pub(super) fn restart(&mut self) {
        self.running = true;
        self.work.reschedule(0);
    }

    fn sleep(&mut self, time: Delta) {
        let ms = time.as_millis_ceil().clamp(1, u32::MAX.into()) as u32;
        self.running = true;
        // The kernel may add an eighth to a delay, so close in on the deadline from before it.
        self.work.schedule(msecs_to_jiffies(ms - ms / 8));
    }
}

fn timeout(controls: &Controls) -> Delta {
    Delta::from_millis(controls.timeout_ms().into())
}

impl Expiry {
    fn controls(&self) -> &Controls {
        &self.0.context.services.device.controls
    }
}

impl Handler for Expiry {
    fn run(work: &Work<Self>) {
        let _section = SignallingSection::begin();
        let (this, controls) = (&work.0, work.controls());
        let now = this.context.services.clock.now();
        let oldest = this.with_queue(|queue, _| mark_overdue(queue, controls, now));
        if let Some((fence, waited)) = oldest.flatten() {
            let device = &this.context.services.device;
            device.report_fence_timeout(this.name(), &fence, waited.as_millis().unsigned_abs());
        }
        this.with_queue(|queue, shared| {
            fail_overdue(queue, controls, now);
            sleep_until_deadline(queue, controls, shared.clock.now());
        });
    }
}

/// Lists the signals whose fences are pending, oldest first, each with when it was enqueued.
fn pending<'a>(
    entries: &'a mut RBTree<u64, Entry>,
    controls: &Controls,
) -> impl Iterator<Item = (Delta, &'a mut Signal)> {
    let entries = controls.enabled().then(|| entries.values_mut());
    let entries = entries.into_iter().flatten();
    entries.filter_map(|entry| match &mut entry.command {
        Command::FenceSignal(signal) if signal.owner.is_some() => Some((entry.enqueued, signal)),
        _ => None,
    })
}

/// Lists those of the [`pending`] signals that were overdue at `now`, each with its age then.
fn overdue<'a>(
    entries: &'a mut RBTree<u64, Entry>,
    controls: &Controls,
    now: Delta,
) -> impl Iterator<Item = (Delta, &'a mut Signal)> {
    let timeout = timeout(controls);
    pending(entries, controls)
        .map(move |(enqueued, signal)| (now - enqueued, signal))
        .take_while(move |&(age, _)| age >= timeout)
}

/// Marks the overdue signals as reported, and describes the oldest that was not before.
fn mark_overdue(
    queue: &mut Queue,
    controls: &Controls,
    now: Delta,
) -> Option<(snapshot::Fence, Delta)> {
    let mut oldest = None;
    let signals = overdue(&mut queue.entries, controls, now);
    for (age, signal) in signals.filter(|(_, signal)| !signal.reported) {
        signal.reported = true;
        let fence = &signal.fence;
        queue.executor.tracer.fence_timeout(fence, Err(ETIMEDOUT));
        oldest.get_or_insert_with(|| (describe::own_fence(fence, queue.fences.ops()), age));
    }
    oldest
}

fn fail_overdue(queue: &mut Queue, controls: &Controls, now: Delta) {
    if !controls.fails_fences() {
        return;
    }
    // A timeout that was lowered during the report leaves some for the next one.
    let signals = overdue(&mut queue.entries, controls, now);
    for (_, signal) in signals.take_while(|(_, signal)| signal.reported) {
        if let Some(owner) = signal.owner.take() {
            queue.executor.has_error = true;
            queue.executor.signal(owner, Err(ETIMEDOUT));
        }
    }
}

fn sleep_until_deadline(queue: &mut Queue, controls: &Controls, now: Delta) {
    let fails_fences = controls.fails_fences();
    let next = pending(&mut queue.entries, controls)
        .find(|(_, signal)| fails_fences || !signal.reported)
        .map(|(enqueued, _)| enqueued + timeout(controls));
    match next {
        Some(deadline) => queue.timer.sleep(deadline - now),
        None => queue.timer.running = false,
    }
}
