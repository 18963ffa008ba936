// SPDX-License-Identifier: GPL-2.0

//! One pipeline that dispatches, and one that draws.

use crate::resources::{AREA, FORMAT};
use crate::Device;
use ash::prelude::VkResult;
use ash::vk::{self, ShaderStageFlags as Shader};

macro_rules! shader {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name))
    };
}

/// The pipeline that dispatches, and the set with the buffer that it stores to.
#[derive(Clone, Copy)]
pub(crate) struct Compute {
    pub(crate) pipeline: vk::Pipeline,
    pub(crate) layout: vk::PipelineLayout,
    pub(crate) set: vk::DescriptorSet,
}

impl Device {
    fn stage(
        &self,
        stage: Shader,
        spirv: &[u8],
    ) -> VkResult<vk::PipelineShaderStageCreateInfo<'static>> {
        let code = ash::util::read_spv(&mut std::io::Cursor::new(spirv));
        let code = code.map_err(|_| vk::Result::ERROR_INITIALIZATION_FAILED)?;
        let info = vk::ShaderModuleCreateInfo::default().code(&code);
        // SAFETY: The code is what the build compiled, and the module is new.
        let module = unsafe {
            let module = self.vulkan.create_shader_module(&info, None)?;
            self.own(module, ash::Device::destroy_shader_module)
        };
        let info = vk::PipelineShaderStageCreateInfo::default();
        Ok(info.stage(stage).module(module).name(c"main"))
    }

    fn layout(
        &self,
        sets: &[vk::DescriptorSetLayout],
        constants: &[vk::PushConstantRange],
    ) -> VkResult<vk::PipelineLayout> {
        let info = vk::PipelineLayoutCreateInfo::default()
            .set_layouts(sets)
            .push_constant_ranges(constants);
        // SAFETY: The layout is new, and of this device.
        unsafe {
            let layout = self.vulkan.create_pipeline_layout(&info, None)?;
            Ok(self.own(layout, ash::Device::destroy_pipeline_layout))
        }
    }

    /// Makes a set that holds one small storage buffer.
    fn storage_set(&self) -> VkResult<(vk::DescriptorSetLayout, vk::DescriptorSet)> {
        let (vulkan, kind) = (&self.vulkan, vk::DescriptorType::STORAGE_BUFFER);
        let bindings = [vk::DescriptorSetLayoutBinding::default()
            .descriptor_type(kind)
            .descriptor_count(1)
            .stage_flags(Shader::COMPUTE)];
        let layout = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        let sizes = [vk::DescriptorPoolSize::default()
            .ty(kind)
            .descriptor_count(1)];
        let pool = vk::DescriptorPoolCreateInfo::default()
            .max_sets(1)
            .pool_sizes(&sizes);
        let buffers = [vk::DescriptorBufferInfo::default()
            .buffer(self.buffer(vk::BufferUsageFlags::STORAGE_BUFFER, &[0])?)
            .range(vk::WHOLE_SIZE)];
        // SAFETY: All handles are new and of this device, and the pool has room for the set.
        unsafe {
            let layout = vulkan.create_descriptor_set_layout(&layout, None)?;
            let layouts = [self.own(layout, ash::Device::destroy_descriptor_set_layout)];
            let pool = vulkan.create_descriptor_pool(&pool, None)?;
            let info = vk::DescriptorSetAllocateInfo::default()
                .descriptor_pool(self.own(pool, ash::Device::destroy_descriptor_pool))
                .set_layouts(&layouts);
            let set = vulkan.allocate_descriptor_sets(&info)?[0];
            let write = vk::WriteDescriptorSet::default()
                .dst_set(set)
                .descriptor_type(kind)
                .buffer_info(&buffers);
            vulkan.update_descriptor_sets(&[write], &[]);
            Ok((layout, set))
        }
    }

    pub(crate) fn compute_pipeline(&self) -> VkResult<Compute> {
        if let Some(compute) = self.compute.get() {
            return Ok(compute);
        }
        let (set_layout, set) = self.storage_set()?;
        let layout = self.layout(&[set_layout], &[])?;
        let info = vk::ComputePipelineCreateInfo::default()
            .stage(self.stage(Shader::COMPUTE, shader!("store.comp"))?)
            .layout(layout);
        let (vulkan, cache) = (&self.vulkan, vk::PipelineCache::null());
        // SAFETY: All handles are of this device, and the pipeline is new.
        let pipeline = unsafe {
            let made = vulkan.create_compute_pipelines(cache, &[info], None);
            let made = made.map_err(|(_, error)| error)?;
            self.own(made[0], ash::Device::destroy_pipeline)
        };
        let compute = Compute {
            pipeline,
            layout,
            set,
        };
        self.compute.set(Some(compute));
        Ok(compute)
    }

    /// Binding 0 has a pair of floats for each vertex, and binding 1 for each instance. The vertex
    /// shader takes one float as a push constant.
    pub(crate) fn graphics_pipeline(&self) -> VkResult<(vk::Pipeline, vk::PipelineLayout)> {
        if let Some(both) = self.graphics.get() {
            return Ok(both);
        }
        let stages = [
            self.stage(Shader::VERTEX, shader!("triangle.vert"))?,
            self.stage(Shader::FRAGMENT, shader!("white.frag"))?,
        ];
        let layout = self.layout(
            &[],
            &[vk::PushConstantRange::default()
                .stage_flags(Shader::VERTEX)
                .size(4)],
        )?;
        let rates = [
            (0, vk::VertexInputRate::VERTEX),
            (1, vk::VertexInputRate::INSTANCE),
        ];
        let bindings = rates.map(|(binding, input_rate)| vk::VertexInputBindingDescription {
            binding,
            stride: 8,
            input_rate,
        });
        let attributes = rates.map(|(binding, _)| vk::VertexInputAttributeDescription {
            location: binding,
            binding,
            format: vk::Format::R32G32_SFLOAT,
            offset: 0,
        });
        let input = vk::PipelineVertexInputStateCreateInfo::default()
            .vertex_binding_descriptions(&bindings)
            .vertex_attribute_descriptions(&attributes);
        let assembly = vk::PipelineInputAssemblyStateCreateInfo::default()
            .topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let viewports = [vk::Viewport::default()
            .width(AREA.extent.width as f32)
            .height(AREA.extent.height as f32)];
        let viewport = vk::PipelineViewportStateCreateInfo::default()
            .viewports(&viewports)
            .scissors(&[AREA]);
        let raster = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let samples = vk::PipelineMultisampleStateCreateInfo::default()
            .rasterization_samples(vk::SampleCountFlags::TYPE_1);
        let writes = [vk::PipelineColorBlendAttachmentState::default()
            .color_write_mask(vk::ColorComponentFlags::RGBA)];
        let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&writes);
        let mut formats =
            vk::PipelineRenderingCreateInfo::default().color_attachment_formats(&[FORMAT]);
        let info = vk::GraphicsPipelineCreateInfo::default()
            .stages(&stages)
            .vertex_input_state(&input)
            .input_assembly_state(&assembly)
            .viewport_state(&viewport)
            .rasterization_state(&raster)
            .multisample_state(&samples)
            .color_blend_state(&blend)
            .layout(layout)
            .push_next(&mut formats);
        let (vulkan, cache) = (&self.vulkan, vk::PipelineCache::null());
        // SAFETY: All handles are of this device, and the pipeline is new.
        let pipeline = unsafe {
            let made = vulkan.create_graphics_pipelines(cache, &[info], None);
            let made = made.map_err(|(_, error)| error)?;
            self.own(made[0], ash::Device::destroy_pipeline)
        };
        self.graphics.set(Some((pipeline, layout)));
        Ok((pipeline, layout))
    }
}
