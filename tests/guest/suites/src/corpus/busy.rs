// SPDX-License-Identifier: GPL-2.0

//! A healthy queue that has work pending whenever the module looks.

use gpu_stream::Stop;
use guest_programs::vulkan::{Commands, Device, Error, Load, Queue, Usage};
use guest_support::model;
use guest_support::model::Behaviour;
use std::cell::Cell;
use std::time::{Duration, Instant};

const FRAME_TIME: Duration = Duration::from_millis(200);

/// Says whether drawing and compute stay unfinished.
fn hold_work(hold_work: bool) {
    model::behave_from_now(Behaviour {
        hold_work,
        ..model::behaviour()
    });
}

/// The model would finish a frame at once, so each is held until the next is due.
pub(crate) struct BusyQueue<'a> {
    queue: Queue<'a>,
    frame: Commands<'a>,
    pending_since: Cell<Option<Instant>>,
    /// Its device was lost with another of its queues.
    is_lost: Cell<bool>,
}

impl<'a> BusyQueue<'a> {
    pub(crate) fn new(device: &'a Device, index: usize) -> Self {
        let frame = device.record(Usage::Exclusive, |recorder| {
            recorder.load(Load::dispatches(3))?;
            recorder.load(Load::passes(2, 3).with_occlusion())
        });
        Self {
            queue: device.queue(index),
            frame: frame.unwrap(),
            pending_since: Cell::default(),
            is_lost: Cell::default(),
        }
    }

    /// Starts a frame, unless the pending one is still young.
    pub(crate) fn keep_going(&self) {
        let since = self.pending_since.get();
        if since.is_some_and(|since| since.elapsed() < FRAME_TIME) {
            return;
        }
        self.finish();
        if self.is_lost.get() {
            return;
        }
        self.pending_since.set(Some(Instant::now()));
        hold_work(true);
        if !self.survives(self.queue.submit(&[self.frame])) {
            return;
        }
        model::wait_for_group("the busy queue to work", |group| {
            let mut stops = group.queues.iter().map(|queue| queue.stop);
            stops.any(|stop| matches!(stop, Stop::Scoreboard(_)))
        });
    }

    pub(crate) fn finish(&self) {
        self.pending_since.set(None);
        hold_work(false);
        self.survives(self.queue.wait_idle());
    }

    fn survives(&self, outcome: Result<(), Error>) -> bool {
        match outcome {
            Err(Error::ERROR_DEVICE_LOST) => self.is_lost.set(true),
            other => other.unwrap(),
        }
        !self.is_lost.get()
    }

    /// Says whether its device has been lost.
    pub(crate) fn is_lost(&self) -> bool {
        self.is_lost.get()
    }
}
