// SPDX-License-Identifier: GPL-2.0

//! A client of `/dev/mali0`, as a program written for kbase would be.

pub mod abi;
mod context;
mod memory;
mod queue;
mod sync_file;

pub use context::{Context, DeviceFile};
pub use memory::{page_size, EventMemory, Object};
pub use queue::Queue;
pub use sync_file::{FenceInfo, Status, SwTimeline, SyncFile};

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

/// Makes an ioctl whose argument is at `address`, which need not be valid.
///
/// # Safety
///
/// The kernel may write whatever the call's structure covers or points to.
#[inline]
pub unsafe fn ioctl_at(file: impl AsFd, code: u32, address: usize) -> io::Result<i32> {
    // SAFETY: By the caller's promise.
    match unsafe { libc::ioctl(file.as_fd().as_raw_fd(), code.into(), address) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

/// Makes an ioctl. `T` is plain data, of the size that `code` states.
///
/// Pointers within `argument` are the caller's business, as the ABI passes them as numbers.
#[inline]
pub fn ioctl<T: Copy>(file: impl AsFd, code: u32, argument: &mut T) -> io::Result<i32> {
    assert_eq!(size_of::<T>(), ((code >> 16) & 0x3fff) as usize);
    // SAFETY: `argument` is writable for the size of the call's structure.
    unsafe { ioctl_at(file, code, std::ptr::from_mut(argument) as usize) }
}

/// Waits up to `timeout` for `file` to be readable, and returns what `poll` reports of it.
pub fn poll(file: impl AsFd, timeout: Duration) -> i16 {
    let mut request = libc::pollfd {
        fd: file.as_fd().as_raw_fd(),
        events: libc::POLLIN | libc::POLLRDNORM,
        revents: 0,
    };
    let ms = timeout.as_millis().try_into().unwrap_or(i32::MAX);
    loop {
        // SAFETY: `request` is one valid entry.
        if unsafe { libc::poll(&mut request, 1, ms) } >= 0 {
            return request.revents;
        }
        let error = io::Error::last_os_error();
        assert_eq!(error.kind(), io::ErrorKind::Interrupted, "poll: {error}");
    }
}
