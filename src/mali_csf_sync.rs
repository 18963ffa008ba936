// SPDX-License-Identifier: GPL-2.0

//! Shows every pending sync operation of a Mali CSF GPU, and why it is stuck.

#![deny(unsafe_code)]

use device::Device;
use files::DeviceFiles;
use kapi::debugfs::Directory;
use kernel::prelude::*;

pub mod analysis;
mod controls;
mod coverage;
mod deadline;
mod device;
mod fences;
mod files;
mod gpu;
mod heap;
#[allow(unsafe_code)]
#[path = "../rust/mod.rs"]
pub mod kapi;
mod kcpu;
#[cfg(kunit)]
#[path = "../tests/kunit/mod.rs"]
mod kunit;
mod process;
mod report;
mod scope;
mod text;

module! {
    type: MaliCsfSync,
    name: "mali_csf_sync",
    authors: ["The mali_csf_sync contributors"],
    description: "Pending sync operations of Mali CSF GPUs, and KCPU queues",
    license: "GPL",
    params: {
        registers_only: bool {
            default: false,
            description: "Find GPU queues through the registers alone, not Panthor's records",
        },
    },
}

struct MaliCsfSync {
    _node: kcpu::Node,
    _files: DeviceFiles,
    _monitor: gpu::Monitor,
    _fences: FenceQuiescence,
}

/// Dropped last: waits until the fence core has left the module's code.
struct FenceQuiescence;

impl Drop for FenceQuiescence {
    fn drop(&mut self) {
        kapi::dma_fence::quiesce();
    }
}

impl kernel::Module for MaliCsfSync {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let directory = Directory::new(None, c"mali0")
            .inspect_err(|error| pr_err!("cannot create mali0 in debugfs: {error:?}\n"))?;
        let device = Device::new(&directory)?;
        let files = DeviceFiles::new(&device, &directory)?;
        let monitor = gpu::Monitor::new(&device, !module_parameters::registers_only.value())?;
        // Last, since programs can open it at once.
        let node = kcpu::Node::register(device.clone())?;
        device.reporter.keep_reports_under(node.device());
        Ok(Self {
            _node: node,
            _files: files,
            _monitor: monitor,
            _fences: FenceQuiescence,
        })
    }
}
