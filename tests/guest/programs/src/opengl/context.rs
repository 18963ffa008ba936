// SPDX-License-Identifier: GPL-2.0

//! A context, and a job behind a fence.

use crate::opengl::call::call;
use libloading::Library;
use std::ffi::{c_char, c_void};
use std::os::fd::{AsFd, IntoRawFd};
use std::ptr;

type Handle = *mut c_void;
type GetProcAddress = unsafe extern "C" fn(*const c_char) -> *const c_void;

const EGL_NONE: i32 = 0x3038;
const EGL_CONTEXT_MAJOR_VERSION: i32 = 0x3098;
const EGL_PLATFORM_SURFACELESS_MESA: u32 = 0x31dd;
const EGL_SYNC_NATIVE_FENCE_ANDROID: u32 = 0x3144;
const EGL_SYNC_NATIVE_FENCE_FD_ANDROID: i32 = 0x3145;
const GL_COLOR_ATTACHMENT0: u32 = 0x8ce0;
const GL_COLOR_BUFFER_BIT: u32 = 0x4000;
const GL_FRAMEBUFFER: u32 = 0x8d40;
const GL_RENDERBUFFER: u32 = 0x8d41;
const GL_RGBA8: u32 = 0x8058;

/// The calling thread's context, which draws into a small buffer.
pub struct Context {
    pub(crate) lookup: GetProcAddress,
    display: Handle,
}

impl Context {
    /// Makes one, and makes it current.
    pub fn open() -> Self {
        let (none, version) = (ptr::null_mut(), [EGL_CONTEXT_MAJOR_VERSION, 3, EGL_NONE]);
        let (mut buffer, mut target) = (0, 0);
        // SAFETY: The system's library is sound to load, and is never unloaded. The types are those
        // of the specifications, and each handle comes from an earlier call.
        unsafe {
            let library = Box::leak(Box::new(Library::new("libEGL.so.1").unwrap()));
            let lookup: GetProcAddress = *library.get(b"eglGetProcAddress").unwrap();
            let display = call!(lookup, eglGetPlatformDisplay(
                EGL_PLATFORM_SURFACELESS_MESA => u32, none => Handle, none => Handle) -> Handle);
            let is_ready = call!(lookup, eglInitialize(
                display => Handle, none => Handle, none => Handle) -> u32);
            assert_eq!(is_ready, 1);
            let context = call!(lookup, eglCreateContext(display => Handle, none => Handle,
                none => Handle, version.as_ptr() => *const i32) -> Handle);
            let is_current = call!(lookup, eglMakeCurrent(
                display => Handle, none => Handle, none => Handle, context => Handle) -> u32);
            assert!(!context.is_null() && is_current == 1);

            call!(lookup, glGenRenderbuffers(1 => i32, &mut buffer => *mut u32));
            call!(lookup, glBindRenderbuffer(GL_RENDERBUFFER => u32, buffer => u32));
            call!(lookup, glRenderbufferStorage(
                GL_RENDERBUFFER => u32, GL_RGBA8 => u32, 64 => i32, 64 => i32));
            call!(lookup, glGenFramebuffers(1 => i32, &mut target => *mut u32));
            call!(lookup, glBindFramebuffer(GL_FRAMEBUFFER => u32, target => u32));
            call!(lookup, glFramebufferRenderbuffer(GL_FRAMEBUFFER => u32,
                GL_COLOR_ATTACHMENT0 => u32, GL_RENDERBUFFER => u32, buffer => u32));
            Self { lookup, display }
        }
    }

    /// Submits a clear that must wait for the sync file `fence`.
    pub fn clear_after(&self, fence: impl AsFd) {
        let &Self { lookup, display } = self;
        let fence = fence.as_fd().try_clone_to_owned().unwrap().into_raw_fd();
        let attributes = [EGL_SYNC_NATIVE_FENCE_FD_ANDROID, fence, EGL_NONE];
        // SAFETY: The context is current, the types are right, and EGL takes the descriptor over.
        unsafe {
            let sync = call!(lookup, eglCreateSyncKHR(display => Handle,
                EGL_SYNC_NATIVE_FENCE_ANDROID => u32, attributes.as_ptr() => *const i32) -> Handle);
            let waits = call!(lookup, eglWaitSyncKHR(
                display => Handle, sync => Handle, 0 => i32) -> i32);
            assert_eq!(waits, 1);
            call!(lookup, glClear(GL_COLOR_BUFFER_BIT => u32));
            call!(lookup, glFlush());
            assert_eq!(call!(lookup, glGetError() -> u32), 0);
        }
    }

    /// Waits until all that was submitted is done.
    pub fn finish(&self) {
        // SAFETY: The context is current.
        unsafe { call!(self.lookup, glFinish()) };
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: The display is initialised, and nothing uses it afterwards.
        unsafe {
            call!(self.lookup, eglReleaseThread() -> u32);
            call!(self.lookup, eglTerminate(self.display => Handle) -> u32);
        }
    }
}
