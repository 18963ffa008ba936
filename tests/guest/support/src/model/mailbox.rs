// SPDX-License-Identifier: GPL-2.0

//! The guest's end of the model's mailbox.

use gpu_mailbox::{Request, LENGTH, SIZE, TEXT};
use serde::de::DeserializeOwned;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::{io, ptr};

/// Where the guest's `init` puts it.
const ADDRESS: i64 = 0x1020_0000;

/// The mailbox, mapped and locked against other threads and processes.
struct Mailbox {
    words: *mut u64,
    _lock: File,
}

impl Mailbox {
    fn open() -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_SYNC);
        let file = options.open("/dev/mem")?;
        let (fd, access) = (file.as_raw_fd(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: Locking touches no memory.
        if unsafe { libc::flock(fd, libc::LOCK_EX) } != 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: The kernel chooses the address, so nothing is replaced.
        match unsafe { libc::mmap(ptr::null_mut(), SIZE, access, libc::MAP_SHARED, fd, ADDRESS) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            words => Ok(Self {
                words: words.cast(),
                _lock: file,
            }),
        }
    }

    fn word(&self, offset: usize) -> *mut u64 {
        assert!(offset < SIZE, "the message is too long");
        self.words.wrapping_add(offset / 8)
    }

    fn read(&self, offset: usize) -> u64 {
        // SAFETY: The word is within the mapping.
        unsafe { self.word(offset).read_volatile() }
    }

    fn write(&self, offset: usize, value: u64) {
        // SAFETY: The word is within the mapping.
        unsafe { self.word(offset).write_volatile(value) }
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        // SAFETY: This is the mapping that `open` made.
        unsafe { libc::munmap(self.words.cast(), SIZE) };
    }
}

pub(crate) fn ask<T: DeserializeOwned>(request: &Request) -> T {
    let mailbox = Mailbox::open().expect("opening the GPU model's mailbox");
    let mut text = serde_json::to_vec(request).unwrap();
    text.resize(text.len().next_multiple_of(8), b' ');
    for (offset, word) in (TEXT..).step_by(8).zip(text.chunks(8)) {
        mailbox.write(offset, u64::from_le_bytes(word.try_into().unwrap()));
    }
    mailbox.write(LENGTH, text.len() as u64);

    let length = mailbox.read(LENGTH) as usize;
    let words = (TEXT..TEXT + length).step_by(8).map(|at| mailbox.read(at));
    let answer: Vec<u8> = words.flat_map(u64::to_le_bytes).take(length).collect();
    serde_json::from_slice(&answer).expect("the GPU model's answer")
}
