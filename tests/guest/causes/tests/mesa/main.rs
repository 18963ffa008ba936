// SPDX-License-Identifier: GPL-2.0

//! Failures of real Mesa's work, of which the kernel log alone must give the cause and the place.

mod opengl;
mod vulkan;
mod waits;
