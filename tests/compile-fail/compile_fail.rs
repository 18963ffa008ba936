// SPDX-License-Identifier: GPL-2.0

//! Misuse of `rust/` that must not compile.
//!
//! Each case is a proper use, to which `--cfg misuse` adds an improper one. Without it the crate
//! must compile. With it, the errors must be exactly those that a `//~` comment gives for its
//! line: the error's code, then a part of its message.

#![deny(unsafe_code)]

use kernel::prelude::*;

pub mod dma_fence;
#[allow(unsafe_code)]
#[path = "../../rust/mod.rs"]
pub mod kapi;

module! {
    type: CompileFail,
    name: "compile_fail",
    description: "Misuse that must not compile",
    license: "GPL",
}

struct CompileFail;

impl kernel::Module for CompileFail {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}
