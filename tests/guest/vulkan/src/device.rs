// SPDX-License-Identifier: GPL-2.0

//! A Vulkan device, and the objects made on it.

use ash::prelude::VkResult;
use ash::vk;
use std::cell::RefCell;

type Destructor = Box<dyn FnOnce(&ash::Device)>;

/// The first Vulkan device, with one queue. Whatever is made on it lasts as long as it does.
pub struct Device {
    pub(crate) vulkan: ash::Device,
    pub(crate) queue: vk::Queue,
    pool: vk::CommandPool,
    destructors: RefCell<Vec<Destructor>>,
    instance: ash::Instance,
    _loader: ash::Entry,
}

impl Device {
    /// Opens the device.
    pub fn open() -> VkResult<Self> {
        let missing = vk::Result::ERROR_INITIALIZATION_FAILED;
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
        let instance = vk::InstanceCreateInfo::default().application_info(&application);
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let mut features = vk::PhysicalDeviceVulkan13Features::default().dynamic_rendering(true);
        let device = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .push_next(&mut features);
        // SAFETY: The system's loader is sound to load, and is kept for as long as what it makes.
        // Each call gets the handles that the one before it returned.
        unsafe {
            let loader = ash::Entry::load().map_err(|_| missing)?;
            let instance = loader.create_instance(&instance, None)?;
            let physical = *instance
                .enumerate_physical_devices()?
                .first()
                .ok_or(missing)?;
            let vulkan = instance.create_device(physical, &device, None)?;
            Ok(Self {
                queue: vulkan.get_device_queue(0, 0),
                pool: vulkan.create_command_pool(&Default::default(), None)?,
                destructors: RefCell::default(),
                vulkan,
                instance,
                _loader: loader,
            })
        }
    }

    /// Waits until all submitted work is over.
    pub fn wait_idle(&self) -> VkResult<()> {
        // SAFETY: No other thread can be using the queue.
        unsafe { self.vulkan.queue_wait_idle(self.queue) }
    }

    /// Has `object` destroyed with the device.
    ///
    /// # Safety
    ///
    /// `object` is of this device, `destroy` is its destructor, and nobody else calls that.
    pub(crate) unsafe fn own<T: Copy + 'static>(
        &self,
        object: T,
        destroy: unsafe fn(&ash::Device, T, Option<&vk::AllocationCallbacks<'_>>),
    ) -> T {
        // SAFETY: By the caller's promise, and because the device is idle when this runs.
        let destructor = move |vulkan: &ash::Device| unsafe { destroy(vulkan, object, None) };
        self.destructors.borrow_mut().push(Box::new(destructor));
        object
    }

    pub(crate) fn event(&self) -> VkResult<vk::Event> {
        // SAFETY: The event is new, and of this device.
        unsafe {
            let event = self.vulkan.create_event(&Default::default(), None)?;
            Ok(self.own(event, ash::Device::destroy_event))
        }
    }

    pub(crate) fn record(
        &self,
        level: vk::CommandBufferLevel,
        record: impl FnOnce(vk::CommandBuffer) -> VkResult<()>,
    ) -> VkResult<vk::CommandBuffer> {
        let allocate = vk::CommandBufferAllocateInfo::default()
            .command_pool(self.pool)
            .level(level)
            .command_buffer_count(1);
        let inherit = vk::CommandBufferInheritanceInfo::default();
        let begin = vk::CommandBufferBeginInfo::default().inheritance_info(&inherit);
        // SAFETY: The pool is of this device, and the buffer goes through its states in order.
        unsafe {
            let commands = self.vulkan.allocate_command_buffers(&allocate)?[0];
            self.vulkan.begin_command_buffer(commands, &begin)?;
            record(commands)?;
            self.vulkan.end_command_buffer(commands)?;
            Ok(commands)
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // A lost device is idle too.
        let _ = self.wait_idle();
        for destroy in self.destructors.take().into_iter().rev() {
            destroy(&self.vulkan);
        }
        // SAFETY: Nothing is running, and all else that was made on the device is gone.
        unsafe {
            self.vulkan.destroy_command_pool(self.pool, None);
            self.vulkan.destroy_device(None);
            self.instance.destroy_instance(None);
        }
    }
}
