// SPDX-License-Identifier: GPL-2.0

//! Puts the guest back as it was booted, so that no test meets what another has left.

use crate::debugfs::Context;
use crate::model::{self, power, Behaviour};
use crate::{module, shell, wait_until};
use panthor_client::Device;
use std::{env, ptr};

const SYSLOG_CLEAR: i32 = 5;

/// Resets the model, Panthor, the module and `dmesg`. No client may be left.
pub fn everything() {
    if env::var_os("RIG_GPU").is_some() {
        model::behave_from_now(Behaviour::default());
        if !module::is_fresh() {
            restore_panthor();
        }
        wait_until("earlier groups to go", || model::groups().is_empty());
    }
    if module::is_installed() {
        module::refresh();
        wait_until("earlier contexts to go", || Context::all().is_empty());
    }
    // SAFETY: This action takes no buffer.
    let status = unsafe { libc::klogctl(SYSLOG_CLEAR, ptr::null_mut(), 0) };
    assert_eq!(status, 0);
}

/// Binds Panthor again if it is gone, has given the GPU up, or took it for another architecture.
fn restore_panthor() {
    let architecture = Device::open().map(|device| device.architecture());
    if architecture.ok() != Some(Behaviour::default().architecture) {
        module::unload();
        shell("modprobe panthor");
        power::rebind();
    }
}
