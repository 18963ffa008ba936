// SPDX-License-Identifier: GPL-2.0

//! On Debian's kernel: the manual's example, and a buffer that is not Panthor's.

use kbase::{ioctl, page_size, Context};
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

#[test]
fn the_shared_example_prints_what_the_manual_says() {
    let path = "./shared-example";
    fs::write(path, kcpu_tests::SHARED_EXAMPLE).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    let output = Command::new(path).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        String::from_utf8(output.stdout).unwrap(),
        "before the job: pending\nafter the job: signalled\n"
    );
}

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
