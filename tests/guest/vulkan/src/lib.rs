// SPDX-License-Identifier: GPL-2.0

//! Vulkan work that waits for an event, for the demo and for tests.

mod device;
mod pipeline;

pub use ash::vk::Result as Error;
pub use device::Device;

use ash::prelude::VkResult;
use ash::vk;

/// What a command buffer does between waiting for one event and setting another.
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

/// A recorded [`Scene`] with its two events.
pub struct Work<'a> {
    device: &'a Device,
    commands: vk::CommandBuffer,
    awaited: vk::Event,
    finished: vk::Event,
}

impl<'a> Work<'a> {
    /// Records `scene`. Nobody has set the event that it waits for.
    pub fn new(device: &'a Device, scene: Scene) -> VkResult<Self> {
        use vk::PipelineStageFlags as Stage;
        let (awaited, finished) = (device.event()?, device.event()?);
        let vulkan = &device.vulkan;
        let record = |commands| {
            let from = Stage::HOST | Stage::COMPUTE_SHADER;
            // SAFETY: `commands` is recording, and the event is of its device.
            unsafe {
                vulkan.cmd_wait_events(
                    commands,
                    &[awaited],
                    from,
                    Stage::ALL_COMMANDS,
                    &[],
                    &[],
                    &[],
                )
            };
            match scene {
                Scene::RenderPass => pipeline::draw(device, commands)?,
                Scene::Dispatch => pipeline::dispatch(device, commands)?,
                Scene::Events | Scene::Secondary => {}
            }
            // SAFETY: As above.
            unsafe { vulkan.cmd_set_event(commands, finished, Stage::ALL_COMMANDS) };
            Ok(())
        };
        let commands = device.record(vk::CommandBufferLevel::PRIMARY, |primary| {
            if scene != Scene::Secondary {
                return record(primary);
            }
            let secondary = device.record(vk::CommandBufferLevel::SECONDARY, record)?;
            // SAFETY: `primary` is recording, and `secondary` is complete.
            unsafe { vulkan.cmd_execute_commands(primary, &[secondary]) };
            Ok(())
        })?;
        Ok(Self {
            device,
            commands,
            awaited,
            finished,
        })
    }

    /// Waits for all earlier work, and then submits this.
    pub fn submit(&self) -> VkResult<()> {
        self.device.wait_idle()?;
        let commands = [self.commands];
        let submit = vk::SubmitInfo::default().command_buffers(&commands);
        let Device { vulkan, queue, .. } = self.device;
        // SAFETY: The command buffer is complete and not pending, and `Device` is not `Sync`.
        unsafe { vulkan.queue_submit(*queue, &[submit], vk::Fence::null()) }
    }

    /// Sets the awaited event. This is a plain store, which wakes no sleeping GPU.
    pub fn set_event(&self) -> VkResult<()> {
        // SAFETY: The event is of this device.
        unsafe { self.device.vulkan.set_event(self.awaited) }
    }

    /// Tells whether the second event is set.
    pub fn has_finished(&self) -> VkResult<bool> {
        // SAFETY: The event is of this device.
        unsafe { self.device.vulkan.get_event_status(self.finished) }
    }
}
