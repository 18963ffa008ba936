// SPDX-License-Identifier: GPL-2.0

//! A healthy queue that has work pending whenever the module looks.

use crate::gpu;
use gpu_stream::Stop;
use guest_model as model;
use guest_vulkan::{Commands, Device, Load, Queue, Usage};
use std::cell::Cell;
use std::time::{Duration, Instant};

const FRAME_TIME: Duration = Duration::from_millis(200);

/// The model would finish a frame at once, so each is held until the next is due.
pub(crate) struct BusyQueue<'a> {
    queue: Queue<'a>,
    frame: Commands<'a>,
    pending_since: Cell<Option<Instant>>,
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
        }
    }

    /// Starts a frame, unless the pending one is still young.
    pub(crate) fn keep_going(&self) {
        let since = self.pending_since.get();
        if since.is_some_and(|since| since.elapsed() < FRAME_TIME) {
            return;
        }
        self.finish();
        self.pending_since.set(Some(Instant::now()));
        gpu::hold_work(true);
        self.queue.submit(&[self.frame]).unwrap();
        model::wait_for_group("the busy queue to work", |group| {
            let mut stops = group.queues.iter().map(|queue| queue.stop);
            stops.any(|stop| matches!(stop, Stop::Scoreboard(_)))
        });
    }

    pub(crate) fn finish(&self) {
        self.pending_since.set(None);
        gpu::hold_work(false);
        self.queue.wait_idle().unwrap();
    }
}
