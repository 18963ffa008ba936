// SPDX-License-Identifier: GPL-2.0

//! Refuses Rust modules that import each other. Run it at the top of the checkout.
//!
//! A file imports another if it names something that the other defines. Calling a method names
//! nothing, so a file that only adds methods to a type of its parent may import that parent.

mod cycles;
mod modules;
mod resolve;
#[cfg(test)]
mod tests;

use anyhow::Result;
use std::fs;
use std::process::ExitCode;

const CRATE_ROOTS: [&str; 3] = [
    "src/mali_csf_sync.rs",
    "tools/csf-sync/src/lib.rs",
    "tools/csf-sync/src/main.rs",
];

/// A context owns its queues and its timer, and each of those calls back into the others.
const MAY_IMPORT_EACH_OTHER: [&str; 3] = [
    "src/kcpu/context.rs",
    "src/kcpu/queue.rs",
    "src/kcpu/timer.rs",
];

fn main() -> Result<ExitCode> {
    let mut status = ExitCode::SUCCESS;
    for root in CRATE_ROOTS {
        let modules = modules::load(root.as_ref(), &|file| fs::read_to_string(file))?;
        for cycle in cycles::find(&modules, &MAY_IMPORT_EACH_OTHER) {
            println!("{cycle}");
            status = ExitCode::FAILURE;
        }
    }
    Ok(status)
}
