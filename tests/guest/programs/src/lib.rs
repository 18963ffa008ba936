// SPDX-License-Identifier: GPL-2.0

//! Work for real Mesa, healthy or not, which the programs and the tests submit.

pub mod opengl;
pub mod overrun;
pub mod submission;
pub mod vulkan;
