// SPDX-License-Identifier: GPL-2.0

//! One command buffer that may wait for an event, does some work, and sets another event.

use crate::vulkan::{Barrier, Commands, Device, Event, Load, Recorder, Stage, Usage, Wait};
use ash::prelude::VkResult;

/// The smallest kinds of work behind an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scene {
    /// Nothing.
    Events,
    /// A render pass that draws a triangle.
    RenderPass,
    /// A compute dispatch.
    Dispatch,
    /// Nothing, and both events are handled in a secondary command buffer.
    Secondary,
}

/// A recorded command buffer with its two events.
pub struct Work<'a> {
    device: &'a Device,
    commands: Commands<'a>,
    awaited: Event<'a>,
    finished: Event<'a>,
}

impl<'a> Work<'a> {
    /// Records `scene` behind an event that only the compute stream waits for.
    pub fn new(device: &'a Device, scene: Scene) -> VkResult<Self> {
        let wait = Some(Wait::Original(Stage::HOST | Stage::COMPUTE_SHADER));
        let load = match scene {
            Scene::RenderPass => Some(Load::passes(1, 1)),
            Scene::Dispatch => Some(Load::dispatches(1)),
            Scene::Events | Scene::Secondary => None,
        };
        let load = load.map(|load| load.barriers(Barrier::None));
        Self::record(device, wait, load.as_slice(), scene == Scene::Secondary)
    }

    /// Records `loads` behind an event that nobody has set.
    pub fn behind_event(device: &'a Device, wait: Wait, loads: &[Load]) -> VkResult<Self> {
        Self::record(device, Some(wait), loads, false)
    }

    /// Records `loads` with nothing to wait for.
    pub fn healthy(device: &'a Device, loads: &[Load]) -> VkResult<Self> {
        Self::record(device, None, loads, false)
    }

    fn record(
        device: &'a Device,
        wait: Option<Wait>,
        loads: &[Load],
        in_secondary: bool,
    ) -> VkResult<Self> {
        let (awaited, finished) = (device.event()?, device.event()?);
        let record = |recorder: &Recorder<'_>| {
            if let Some(wait) = wait {
                recorder.wait(awaited, wait);
            }
            loads.iter().try_for_each(|&load| recorder.load(load))?;
            recorder.set(finished);
            Ok(())
        };
        let commands = device.record(Usage::Exclusive, |primary| match in_secondary {
            true => primary.secondary(record),
            false => record(primary),
        })?;
        Ok(Self {
            device,
            commands,
            awaited,
            finished,
        })
    }

    /// Returns its command buffer.
    pub fn commands(&self) -> Commands<'a> {
        self.commands
    }

    /// Waits for all earlier work, and then submits this.
    pub fn submit(&self) -> VkResult<()> {
        self.device.wait_idle()?;
        self.device.queue(0).submit(&[self.commands])
    }

    /// Sets the awaited event. This is a plain store, which wakes no sleeping GPU.
    pub fn set_event(&self) -> VkResult<()> {
        self.awaited.set()
    }

    /// Tells whether the second event is set.
    pub fn has_finished(&self) -> VkResult<bool> {
        self.finished.is_set()
    }
}
