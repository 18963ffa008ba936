// SPDX-License-Identifier: GPL-2.0

//! Each call of `/dev/mali0` and its errors, through raw ioctls.

mod enqueue;
mod handshake;
mod memory;

mod small_calls;

use guest_support::kbase;
use guest_support::kcpu::errno;
use std::os::fd::AsRawFd;

/// Returns the number that the next descriptor will have.
fn lowest_free_descriptor() -> i32 {
    std::fs::File::open("/dev/null").unwrap().as_raw_fd()
}

/// Returns the address of a copy of `value` that can be read but not written.
fn read_only<T: Copy>(value: T) -> usize {
    let (size, flags) = (kbase::page_size(), libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: The page is new, and is written before it is protected.
    unsafe {
        let page = libc::mmap(std::ptr::null_mut(), size, libc::PROT_WRITE, flags, -1, 0);
        assert_ne!(page, libc::MAP_FAILED);
        page.cast::<T>().write(value);
        assert_eq!(libc::mprotect(page, size, libc::PROT_READ), 0);
        page as usize
    }
}

/// Returns the errno of an ioctl whose argument is at an `address` that cannot be written.
#[track_caller]
fn errno_at(file: impl std::os::fd::AsFd, code: u32, address: usize) -> i32 {
    // SAFETY: The kernel cannot write there.
    errno(unsafe { kbase::ioctl_at(file, code, address) })
}
