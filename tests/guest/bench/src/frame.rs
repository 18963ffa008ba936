// SPDX-License-Identifier: GPL-2.0

//! A large submission of real PanVK, which can be held at its start and then run at any pace.

use crate::reading::Files;
use anyhow::{Context as _, Result};
use guest_programs::vulkan::{Barrier, Commands, Device, Event, Load, Stage, Usage, Wait};
use guest_support::model::{self, power, Behaviour, QueueState};
use guest_support::{debugfs, module};
use std::thread;
use std::time::{Duration, Instant};

/// The work of real size that is measured, and its names.
pub(crate) const LOADS: [(&str, Load); 3] = [
    ("10,000 dispatches", Load::dispatches(10_000)),
    ("10,000 dispatches, wide", wide(Load::dispatches(10_000))),
    ("10,000 draws, wide", wide(Load::passes(100, 100))),
];

/// Gives `load` the barriers that make PanVK's three streams wait for each other.
pub(crate) const fn wide(load: Load) -> Load {
    load.barriers(Barrier::AllStages)
}

/// One command buffer that waits for an event, and then does its work.
pub(crate) struct Frame<'a> {
    device: &'a Device,
    gate: Event<'a>,
    commands: Commands<'a>,
}

impl<'a> Frame<'a> {
    pub(crate) fn record(device: &'a Device, load: Load) -> Result<Self> {
        let gate = device.event()?;
        let commands = device.record(Usage::Exclusive, |recorder| {
            recorder.wait(gate, Wait::Original(Stage::ALL_COMMANDS));
            recorder.load(load)
        })?;
        Ok(Self {
            device,
            gate,
            commands,
        })
    }

    /// Calls `look` while the frame hangs at its event, the GPU sleeps, and nothing has walked it
    /// yet. Then runs it, and also returns its length.
    pub(crate) fn hang<T>(&self, look: impl FnOnce(Files) -> Result<T>) -> Result<(T, Length)> {
        module::reload("");
        debugfs::write("fence_signal_timeout_enable", 0);
        let (files, before) = (Files::of_gpu_client(), queues()?);

        self.gate.reset()?;
        self.device.queue(0).submit(&[self.commands])?;
        model::wait_for_group("the frame to hang", |group| {
            group.queues.iter().all(|queue| queue.wait().is_some())
        });
        power::wait_until_asleep();
        let seen = look(files)?;

        self.gate.set()?;
        let _awake = power::keep_awake();
        self.device.wait_idle()?;
        let mut length = Length::default();
        for (now, then) in queues()?.iter().zip(before) {
            length.executed += now.steps - then.steps;
            length.skipped += now.skipped - then.skipped;
            length.longest = length.longest.max(now.steps - then.steps);
        }
        Ok((seen, length))
    }

    /// Runs the frame, which has this `length`, evenly over `duration`.
    pub(crate) fn run_slowly(&self, length: Length, duration: Duration) -> Result<()> {
        let first = queues()?
            .iter()
            .fold(0, |most, queue| queue.steps.max(most));
        let allow = |steps| {
            model::behave(Behaviour {
                step_limit: Some(first + steps),
                ..Default::default()
            })
        };
        // Dropping any of these lifts the limit.
        let mut limits = vec![allow(0)];
        self.gate.set()?;
        self.device.queue(0).submit(&[self.commands])?;
        let start = Instant::now();
        while start.elapsed() < duration {
            let share = start.elapsed().div_duration_f64(duration);
            limits.push(allow((length.longest as f64 * share) as u64));
            thread::sleep(Duration::from_millis(20));
        }
        drop(limits);
        Ok(self.device.wait_idle()?)
    }
}

/// The instructions of a frame.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Length {
    pub(crate) executed: u64,
    /// Those in the arms of branches that were not taken.
    pub(crate) skipped: u64,
    /// The most that one stream executed.
    longest: u64,
}

fn queues() -> Result<Vec<QueueState>> {
    let group = model::groups().pop().context("the device has no group")?;
    Ok(group.queues)
}
