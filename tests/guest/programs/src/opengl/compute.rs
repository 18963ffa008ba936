// SPDX-License-Identifier: GPL-2.0

//! A compute shader that stores wherever it is told to.

use crate::opengl::call::call;
use crate::opengl::Context;
use gpu_stream::{Access, Deed};
use std::ffi::{c_char, c_void, CStr};
use std::ptr;

const GL_BUFFER: u32 = 0x82e0;
const GL_COMPUTE_SHADER: u32 = 0x91b9;
const GL_DYNAMIC_COPY: u32 = 0x88ea;
const GL_SHADER_STORAGE_BUFFER: u32 = 0x90d2;

const SHADER: &CStr = c"#version 310 es
layout(local_size_x = 1) in;
layout(std430, binding = 0) buffer Storage { uint words[]; };
// The words of gpu_stream::Deed::uniforms.
layout(location = 0) uniform uvec2 declared;

void main()
{
	words[declared.y & 0xffffffu] = declared.x;
}
";

impl Context {
    /// Makes a storage buffer of `size` bytes called `label`, and submits a dispatch that stores
    /// at `offset` from its start.
    pub fn store_in_new_buffer(&self, label: &CStr, size: u32, offset: u32) {
        let (lookup, mut buffer) = (self.lookup, 0);
        let [mark, deed] = Deed::Access(Access::Write, offset).uniforms();
        // SAFETY: The context is current, and the types are those of the specification.
        unsafe {
            let program = call!(lookup, glCreateShaderProgramv(GL_COMPUTE_SHADER => u32, 1 => i32,
                &SHADER.as_ptr() => *const *const c_char) -> u32);
            call!(lookup, glUseProgram(program => u32));
            call!(lookup, glUniform2ui(0 => i32, mark => u32, deed => u32));
            call!(lookup, glGenBuffers(1 => i32, &mut buffer => *mut u32));
            call!(lookup, glBindBufferBase(
                GL_SHADER_STORAGE_BUFFER => u32, 0 => u32, buffer => u32));
            call!(lookup, glBufferData(GL_SHADER_STORAGE_BUFFER => u32, size as isize => isize,
                ptr::null() => *const c_void, GL_DYNAMIC_COPY => u32));
            call!(lookup, glObjectLabel(
                GL_BUFFER => u32, buffer => u32, -1 => i32, label.as_ptr() => *const c_char));
            call!(lookup, glDispatchCompute(1 => u32, 1 => u32, 1 => u32));
            call!(lookup, glFlush());
            assert_eq!(call!(lookup, glGetError() -> u32), 0);
        }
    }
}
