// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading the module.

use crate::{debugfs, shell, wait_until};
use std::path::Path;
use std::process::Command;
use std::{env, fs, ptr};

/// Actions of syslog(2). Its place in the log is one for all processes, and nothing else moves it.
const SYSLOG_READ: i32 = 2;
const SYSLOG_SIZE_UNREAD: i32 = 9;

/// Tells whether the guest was booted with the module.
pub fn is_installed() -> bool {
    env::var_os("RIG_MODULE").is_some()
}

/// Tells whether the module is loaded.
pub fn is_loaded() -> bool {
    Path::new("/sys/module/mali_csf_sync").exists()
}

/// Loads the module with `parameters`.
#[track_caller]
pub fn load(parameters: &str) {
    // Besides marking the place in a console, this line tells `is_fresh` of the load.
    fs::write(
        "/dev/kmsg",
        format!("<7>tests: loading the module {parameters}\n"),
    )
    .unwrap();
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

fn has_unread_log() -> bool {
    // SAFETY: This action takes no buffer.
    unsafe { libc::klogctl(SYSLOG_SIZE_UNREAD, ptr::null_mut(), 0) != 0 }
}

/// Tells whether the kernel has logged nothing since [`refresh`]. Each load, report, fault and reset
/// is logged, so the module then has no parameter, no incident, and all of its rate limit.
pub fn is_fresh() -> bool {
    is_loaded() && !has_unread_log()
}

/// Starts with a module that has these `parameters`, by a [`refresh`] if there are none.
#[track_caller]
pub fn start_with(parameters: &str) {
    if parameters.is_empty() {
        refresh();
    } else {
        reload(parameters);
    }
}

/// Leaves the module as [`reload`] with no parameters does, but is quick if it [`is_fresh`].
#[track_caller]
pub fn refresh() {
    if !is_fresh() {
        reload("");
        let mut buffer = [0; 8192];
        while has_unread_log() {
            // SAFETY: The buffer is writable for the length that is given.
            let read =
                unsafe { libc::klogctl(SYSLOG_READ, buffer.as_mut_ptr(), buffer.len() as i32) };
            assert!(read > 0, "reading the kernel log failed");
        }
    }
    debugfs::reset_controls();
}
