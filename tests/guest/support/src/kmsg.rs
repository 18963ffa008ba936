// SPDX-License-Identifier: GPL-2.0

//! The kernel log.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

/// What the kernel has logged since this was made.
pub struct KernelLog {
    kmsg: File,
    text: String,
}

impl KernelLog {
    /// Starts at the log's present end.
    pub fn from_now() -> Self {
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(libc::O_NONBLOCK);
        let mut kmsg = options.open("/dev/kmsg").unwrap();
        kmsg.seek(SeekFrom::End(0)).unwrap();
        let text = String::new();
        Self { kmsg, text }
    }

    /// Returns the messages so far, one a line, without timestamps.
    pub fn text(&mut self) -> &str {
        let mut record = [0; 8192];
        loop {
            let length = match self.kmsg.read(&mut record) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return &self.text,
                result => result.expect("the kernel log overflowed"),
            };
            let record = String::from_utf8_lossy(&record[..length]);
            let (_, message) = record.lines().next().unwrap().split_once(';').unwrap();
            // /dev/kmsg escapes backslashes, which the module's own escapes hold.
            self.text += &message.replace("\\x5c", "\\");
            self.text.push('\n');
        }
    }

    /// Waits until the log holds `needle`, and returns all of it.
    #[track_caller]
    pub fn wait_for(&mut self, needle: &str) -> &str {
        crate::wait_until(&format!("{needle:?} in the kernel log"), || {
            self.text().contains(needle)
        });
        self.text()
    }
}
