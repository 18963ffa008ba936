// SPDX-License-Identifier: GPL-2.0

//! Shows every pending sync operation of a Mali CSF GPU, and why it is stuck.

#![deny(unsafe_code)]

use kernel::prelude::*;

pub mod analysis;
mod heap;
#[allow(unsafe_code)]
#[path = "../rust/mod.rs"]
pub mod kapi;
#[cfg(kunit)]
#[path = "../tests/kunit/mod.rs"]
mod kunit;
mod process;

module! {
    type: MaliCsfSync,
    name: "mali_csf_sync",
    authors: ["The mali_csf_sync contributors"],
    description: "Pending sync operations of Mali CSF GPUs, and KCPU queues",
    license: "GPL",
}

struct MaliCsfSync {}

impl kernel::Module for MaliCsfSync {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self {})
    }
}
