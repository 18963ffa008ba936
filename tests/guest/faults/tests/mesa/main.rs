// SPDX-License-Identifier: GPL-2.0

//! The model finds the failures in what real Mesa submits, and Panthor answers them.

mod opengl;
mod vulkan;
