// SPDX-License-Identifier: GPL-2.0

//! The files under `mali0` in debugfs. A file that shows queues takes a snapshot when it is opened.

mod context;
mod device;

pub(crate) use context::{ContextFiles, ContextsDirectory};
pub(crate) use device::DeviceFiles;
