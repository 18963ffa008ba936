// SPDX-License-Identifier: GPL-2.0

//! Fences as file descriptors.
//!
//! C header: `include/linux/sync_file.h`

use super::{bindings, dma_fence::Fence};
use core::ptr::{self, NonNull};
use kernel::{
    fs::{
        file::{flags::O_CLOEXEC, FileDescriptorReservation},
        File,
    },
    prelude::*,
    sync::aref::ARef,
};

#[cfg(not(CONFIG_SYNC_FILE))]
compile_error!("mali_csf_sync needs a kernel with CONFIG_SYNC_FILE=y");

/// Returns the fence behind a descriptor of the calling process.
///
/// Fails with `EINVAL` if `fd` is not open or is no sync_file.
pub fn import(fd: i32) -> Result<ARef<Fence>> {
    // SAFETY: The call checks `fd`, and returns null or a new reference.
    unsafe { Fence::adopt(bindings::sync_file_get_fence(fd)) }.ok_or(EINVAL)
}

/// All that exporting a fence needs, taken before the fence exists: a close-on-exec descriptor
/// of the calling process, and the sync_file to go behind it.
///
/// Tell user space the number first, and install last, since an installed descriptor cannot be
/// taken back. Dropping a reservation frees both.
///
/// # Invariants
///
/// `file` is the file of `sync_file`, which has no fence, and nobody else can reach either.
///
/// # Examples
///
/// An ioctl that gives the calling program a descriptor for `fence`.
///
/// ```
/// use crate::kapi::{dma_fence::Fence, sync_file::SyncFileReservation};
/// use kernel::uaccess::UserSliceWriter;
///
/// fn export(fence: &Fence, reply: &mut UserSliceWriter) -> Result {
///     let file = SyncFileReservation::new()?;
///     reply.write(&file.fd())?;
///     file.install(fence);
///     Ok(())
/// }
/// # Ok::<(), Error>(())
/// ```
pub struct SyncFileReservation {
    descriptor: FileDescriptorReservation,
    file: ARef<File>,
    sync_file: NonNull<bindings::sync_file>,
}

impl SyncFileReservation {
    /// Reserves the descriptor and allocates the file, with `GFP_KERNEL`.
    #[inline]
    pub fn new() -> Result<Self> {
        let descriptor = FileDescriptorReservation::get_unused_fd_flags(O_CLOEXEC)?;
        // SAFETY: Creating and releasing a sync_file only get and put its fence, and both accept
        // null. Nothing else can be done to a file that has no descriptor.
        let sync_file = unsafe { bindings::sync_file_create(ptr::null_mut()) };
        let sync_file = NonNull::new(sync_file).ok_or(ENOMEM)?;
        // SAFETY: A new sync_file has a file, whose one reference is ours. It is in no descriptor
        // table, so no `fdget_pos` call is active on it.
        let file =
            unsafe { ARef::from_raw(NonNull::new_unchecked(sync_file.as_ref().file.cast())) };
        // INVARIANT: The sync_file is new, and was given no fence.
        Ok(Self {
            descriptor,
            file,
            sync_file,
        })
    }

    /// Returns the number that the descriptor will have.
    pub fn fd(&self) -> u32 {
        self.descriptor.reserved_fd()
    }

    /// Makes the descriptor a sync_file of `fence`. This neither fails nor sleeps.
    pub fn install(self, fence: &Fence) {
        self.install_owned(fence.into());
    }

    /// Like [`Self::install`], giving the sync_file the caller's reference.
    #[inline]
    pub fn install_owned(self, fence: ARef<Fence>) {
        // SAFETY: `file` keeps the sync_file alive, and we alone can reach it. It takes over the
        // reference, and installing the descriptor publishes the write.
        unsafe { (*self.sync_file.as_ptr()).fence = ARef::into_raw(fence).as_ptr().cast() };
        self.descriptor.fd_install(self.file);
    }
}
