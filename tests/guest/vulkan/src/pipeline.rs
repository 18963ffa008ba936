// SPDX-License-Identifier: GPL-2.0

//! The least that it takes to draw and to dispatch.

use crate::Device;
use ash::prelude::VkResult;
use ash::vk;

const FORMAT: vk::Format = vk::Format::R8G8B8A8_UNORM;
const SIDE: u32 = 16;
const AREA: vk::Rect2D = vk::Rect2D {
    offset: vk::Offset2D { x: 0, y: 0 },
    extent: vk::Extent2D {
        width: SIDE,
        height: SIDE,
    },
};

macro_rules! shader {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name))
    };
}

fn stage(
    device: &Device,
    stage: vk::ShaderStageFlags,
    spirv: &[u8],
) -> VkResult<vk::PipelineShaderStageCreateInfo<'static>> {
    let code = ash::util::read_spv(&mut std::io::Cursor::new(spirv));
    let code = code.map_err(|_| vk::Result::ERROR_INITIALIZATION_FAILED)?;
    let info = vk::ShaderModuleCreateInfo::default().code(&code);
    // SAFETY: The code is what the build compiled, and the module is new.
    let module = unsafe {
        let module = device.vulkan.create_shader_module(&info, None)?;
        device.own(module, ash::Device::destroy_shader_module)
    };
    let info = vk::PipelineShaderStageCreateInfo::default();
    Ok(info.stage(stage).module(module).name(c"main"))
}

fn empty_layout(device: &Device) -> VkResult<vk::PipelineLayout> {
    // SAFETY: The layout is new, and of this device.
    unsafe {
        let layout = device
            .vulkan
            .create_pipeline_layout(&Default::default(), None)?;
        Ok(device.own(layout, ash::Device::destroy_pipeline_layout))
    }
}

/// Records a dispatch in `commands`.
pub(crate) fn dispatch(device: &Device, commands: vk::CommandBuffer) -> VkResult<()> {
    let info = vk::ComputePipelineCreateInfo::default()
        .stage(stage(
            device,
            vk::ShaderStageFlags::COMPUTE,
            shader!("nothing.comp"),
        )?)
        .layout(empty_layout(device)?);
    let vulkan = &device.vulkan;
    // SAFETY: All handles are of this device, and `commands` is recording.
    unsafe {
        let made = vulkan.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
        let pipeline = device.own(
            made.map_err(|(_, error)| error)?[0],
            ash::Device::destroy_pipeline,
        );
        vulkan.cmd_bind_pipeline(commands, vk::PipelineBindPoint::COMPUTE, pipeline);
        vulkan.cmd_dispatch(commands, 1, 1, 1);
    }
    Ok(())
}

/// Makes an image to draw on, and records in `commands` the change to its layout.
fn target(device: &Device, commands: vk::CommandBuffer) -> VkResult<vk::ImageView> {
    let image = vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(FORMAT)
        .extent(AREA.extent.into())
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(vk::ImageUsageFlags::COLOR_ATTACHMENT);
    let whole = vk::ImageSubresourceRange::default()
        .aspect_mask(vk::ImageAspectFlags::COLOR)
        .level_count(1)
        .layer_count(1);
    let vulkan = &device.vulkan;
    // SAFETY: All handles are new and of this device, the memory is what the image asks for, and
    // `commands` is recording.
    unsafe {
        let image = device.own(
            vulkan.create_image(&image, None)?,
            ash::Device::destroy_image,
        );
        let needs = vulkan.get_image_memory_requirements(image);
        let memory = vk::MemoryAllocateInfo::default()
            .allocation_size(needs.size)
            .memory_type_index(needs.memory_type_bits.trailing_zeros());
        let memory = device.own(
            vulkan.allocate_memory(&memory, None)?,
            ash::Device::free_memory,
        );
        vulkan.bind_image_memory(image, memory, 0)?;

        let layout = vk::ImageMemoryBarrier::default()
            .image(image)
            .subresource_range(whole)
            .new_layout(vk::ImageLayout::GENERAL);
        let (from, to) = (
            vk::PipelineStageFlags::TOP_OF_PIPE,
            vk::PipelineStageFlags::ALL_GRAPHICS,
        );
        vulkan.cmd_pipeline_barrier(commands, from, to, Default::default(), &[], &[], &[layout]);

        let view = vk::ImageViewCreateInfo::default()
            .image(image)
            .view_type(vk::ImageViewType::TYPE_2D)
            .format(FORMAT)
            .subresource_range(whole);
        Ok(device.own(
            vulkan.create_image_view(&view, None)?,
            ash::Device::destroy_image_view,
        ))
    }
}

fn triangle_pipeline(device: &Device) -> VkResult<vk::Pipeline> {
    let stages = [
        stage(
            device,
            vk::ShaderStageFlags::VERTEX,
            shader!("triangle.vert"),
        )?,
        stage(
            device,
            vk::ShaderStageFlags::FRAGMENT,
            shader!("white.frag"),
        )?,
    ];
    let input = vk::PipelineVertexInputStateCreateInfo::default();
    let assembly = vk::PipelineInputAssemblyStateCreateInfo::default()
        .topology(vk::PrimitiveTopology::TRIANGLE_LIST);
    let viewports = [vk::Viewport::default()
        .width(SIDE as f32)
        .height(SIDE as f32)];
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
        .layout(empty_layout(device)?)
        .push_next(&mut formats);
    // SAFETY: All handles are of this device, and the pipeline is new.
    unsafe {
        let made =
            device
                .vulkan
                .create_graphics_pipelines(vk::PipelineCache::null(), &[info], None);
        Ok(device.own(
            made.map_err(|(_, error)| error)?[0],
            ash::Device::destroy_pipeline,
        ))
    }
}

/// Records a render pass with one draw in `commands`.
pub(crate) fn draw(device: &Device, commands: vk::CommandBuffer) -> VkResult<()> {
    let pipeline = triangle_pipeline(device)?;
    let attachments = [vk::RenderingAttachmentInfo::default()
        .image_view(target(device, commands)?)
        .image_layout(vk::ImageLayout::GENERAL)
        .load_op(vk::AttachmentLoadOp::CLEAR)];
    let pass = vk::RenderingInfo::default()
        .render_area(AREA)
        .layer_count(1)
        .color_attachments(&attachments);
    let vulkan = &device.vulkan;
    // SAFETY: All handles are of this device, and `commands` is recording.
    unsafe {
        vulkan.cmd_begin_rendering(commands, &pass);
        vulkan.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, pipeline);
        vulkan.cmd_draw(commands, 3, 1, 0, 0);
        vulkan.cmd_end_rendering(commands);
    }
    Ok(())
}
