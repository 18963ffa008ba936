// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading the module.

use crate::{shell, wait_until};
use std::path::Path;
use std::process::Command;

/// Tells whether the module is loaded.
pub fn is_loaded() -> bool {
    Path::new("/sys/module/mali_csf_sync").exists()
}

/// Loads the module with `parameters`.
#[track_caller]
pub fn load(parameters: &str) {
    shell(&format!("modprobe mali_csf_sync {parameters}"));
}

/// Tries once to unload the module, and tells whether that worked.
pub fn try_unload() -> bool {
    let rmmod = Command::new("rmmod").arg("mali_csf_sync").output();
    rmmod.unwrap().status.success()
}

/// Unloads the module, as soon as nothing uses it.
#[track_caller]
pub fn unload() {
    wait_until("the module to unload", || !is_loaded() || try_unload());
}

/// Loads the module afresh, which resets its controls, its rate limit and its kept report.
#[track_caller]
pub fn reload(parameters: &str) {
    unload();
    load(parameters);
}
