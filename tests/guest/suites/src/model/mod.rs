// SPDX-License-Identifier: GPL-2.0

//! The model does what other tests count on it to do, under the unmodified Panthor and no module.

mod heap;
mod queues;
mod vulkan;
mod work;
