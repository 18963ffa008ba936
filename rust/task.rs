// SPDX-License-Identifier: GPL-2.0

//! The calling process.

use super::bindings;

/// Returns the command name of the main thread, padded with zeros.
pub fn current_process_name() -> [u8; bindings::TASK_COMM_LEN as usize] {
    let mut name = [0; _];
    // SAFETY: `name` is valid for writing.
    unsafe { bindings::current_process_name(&mut name) };
    name
}
