// SPDX-License-Identifier: GPL-2.0

//! Safe interfaces to the kernel's C that the `kernel` crate lacks.
//!
//! All of the module's `unsafe` is below this file.

mod bindings;
pub mod dma_fence;
pub mod sync_file;
pub mod task;
pub mod work;
