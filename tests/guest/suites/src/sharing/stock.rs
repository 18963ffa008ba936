// SPDX-License-Identifier: GPL-2.0

//! A buffer that is not Panthor's. Only Debian's kernel has another exporter of dma-bufs.

use guest_support::kbase::{ioctl, page_size, Context};
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

#[test]
fn another_drivers_buffer_is_refused() {
    const UDMABUF_CREATE: u32 = 0x4018_7542;
    // SAFETY: The name is a C string, and the descriptor is new.
    let pages =
        unsafe { File::from_raw_fd(libc::memfd_create(c"".as_ptr(), libc::MFD_ALLOW_SEALING)) };
    pages.set_len(page_size() as u64).unwrap();
    // SAFETY: The call takes no pointer.
    unsafe { libc::fcntl(pages.as_raw_fd(), libc::F_ADD_SEALS, libc::F_SEAL_SHRINK) };
    let mut request = [pages.as_raw_fd() as u64, 0, page_size() as u64];
    let fd = ioctl(
        File::open("/dev/udmabuf").unwrap(),
        UDMABUF_CREATE,
        &mut request,
    )
    .unwrap();
    // SAFETY: The kernel has just given us this descriptor.
    let buffer = unsafe { OwnedFd::from_raw_fd(fd) };
    let result = Context::new().unwrap().import(buffer);
    assert_eq!(result.unwrap_err().raw_os_error(), Some(libc::EOPNOTSUPP));
}
