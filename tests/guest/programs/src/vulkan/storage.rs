// SPDX-License-Identifier: GPL-2.0

//! A storage buffer that can be freed too early.

use crate::vulkan::Device;
use ash::prelude::VkResult;
use ash::vk;

/// A buffer with memory of its own. Dropping it frees that at once, whatever still uses it.
pub struct Storage<'a> {
    device: &'a Device,
    memory: vk::DeviceMemory,
    binding: Binding,
}

/// How a shader reaches a [`Storage`]. It outlasts the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding(pub(crate) vk::DescriptorSet);

impl Device {
    /// Makes a storage buffer of `size` bytes.
    pub fn storage(&self, size: u64) -> VkResult<Storage<'_>> {
        let usage = vk::BufferUsageFlags::STORAGE_BUFFER;
        let info = vk::BufferCreateInfo::default().size(size).usage(usage);
        let (vulkan, layout) = (&self.vulkan, self.compute()?.set_layout);
        // SAFETY: All handles are new and of this device, and the memory is what the buffer asks for.
        let (buffer, memory) = unsafe {
            let buffer = vulkan.create_buffer(&info, None)?;
            self.own(buffer, ash::Device::destroy_buffer);
            let needs = vulkan.get_buffer_memory_requirements(buffer);
            let memory = self.allocate_unowned(needs, Default::default())?;
            vulkan.bind_buffer_memory(buffer, memory, 0)?;
            (buffer, memory)
        };
        Ok(Storage {
            device: self,
            memory,
            binding: Binding(self.storage_set(layout, buffer)?),
        })
    }
}

impl Storage<'_> {
    /// Returns what a [`Shader`](crate::vulkan::Shader) needs of it.
    pub fn binding(&self) -> Binding {
        self.binding
    }
}

impl Drop for Storage<'_> {
    fn drop(&mut self) {
        // SAFETY: The CPU has no mapping of it. Work that still uses it faults on the GPU.
        unsafe { self.device.vulkan.free_memory(self.memory, None) };
    }
}
