// SPDX-License-Identifier: GPL-2.0

//! A large submission of real PanVK, which can be held at its start and then run at any pace.

use crate::reading::Files;
use anyhow::{Context as _, Result};
use guest_model::{self as model, power, Behaviour};
use guest_support::{debugfs, module};
use guest_vulkan::{Barrier, Commands, Device, Event, Load, Stage, Usage, Wait};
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
    /// yet. Then runs it, and also returns how many instructions each stream executed.
    pub(crate) fn hang<T>(&self, look: impl FnOnce(Files) -> Result<T>) -> Result<(T, Vec<u64>)> {
        module::reload("");
        debugfs::write("fence_signal_timeout_enable", 0);
        let (files, before) = (Files::of_gpu_client(), steps()?);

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
        let executed = steps()?.into_iter().zip(before).map(|(a, b)| a - b);
        Ok((seen, executed.collect()))
    }

    /// Runs the frame, whose longest stream executes `length` instructions, evenly over `duration`.
    pub(crate) fn run_slowly(&self, length: u64, duration: Duration) -> Result<()> {
        let first = steps()?.into_iter().max().unwrap_or_default();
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
            limits.push(allow((length as f64 * share) as u64));
            thread::sleep(Duration::from_millis(20));
        }
        drop(limits);
        Ok(self.device.wait_idle()?)
    }
}

/// Returns how many instructions each of the device's streams has executed so far.
fn steps() -> Result<Vec<u64>> {
    let group = model::groups().pop().context("the device has no group")?;
    Ok(group.queues.iter().map(|queue| queue.steps).collect())
}
