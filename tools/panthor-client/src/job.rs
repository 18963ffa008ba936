// SPDX-License-Identifier: GPL-2.0

//! Fences, as sync files and as DRM sync objects.

use crate::uapi::*;
use crate::Device;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

/// A submitted job. Its descriptor is a sync file with the job's fence.
#[derive(Clone)]
pub struct Job(Arc<OwnedFd>);

impl Job {
    /// Waits for it to end. Fails with the fence's error, or with [`io::ErrorKind::WouldBlock`]
    /// if it is unfinished after `limit`.
    pub fn wait(&self, limit: Duration) -> io::Result<()> {
        let mut file = libc::pollfd {
            fd: self.0.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        let milliseconds = limit.as_millis().try_into().unwrap_or(i32::MAX);
        // SAFETY: `file` is the one entry that the count promises.
        retry(|| unsafe { libc::poll(&mut file, 1, milliseconds) })?;
        match self.status()? {
            0 => Err(io::Error::new(
                io::ErrorKind::WouldBlock,
                "the job has not finished",
            )),
            1.. => Ok(()),
            error => Err(io::Error::from_raw_os_error(-error)),
        }
    }

    /// Its fence's status: 0 while unfinished, then 1 or a negative errno.
    pub fn status(&self) -> io::Result<i32> {
        Ok(SyncFileInfo::default().call(self)?.status)
    }
}

impl AsFd for Job {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub(crate) struct Syncobj<'a> {
    device: &'a Device,
    pub(crate) handle: u32,
}

impl<'a> Syncobj<'a> {
    pub(crate) fn new(device: &'a Device) -> io::Result<Self> {
        let handle = SyncobjCreate::default().call(device)?.handle;
        Ok(Self { device, handle })
    }

    pub(crate) fn import(device: &'a Device, sync_file: BorrowedFd<'_>) -> io::Result<Self> {
        let this = Self::new(device)?;
        let (handle, fd) = (this.handle, sync_file.as_raw_fd());
        SyncobjImport {
            handle,
            flags: AS_SYNC_FILE,
            fd,
            pad: 0,
        }
        .call(device)?;
        Ok(this)
    }

    pub(crate) fn export(&self) -> io::Result<Job> {
        let export = SyncobjExport {
            handle: self.handle,
            flags: AS_SYNC_FILE,
            ..Default::default()
        };
        let fd = export.call(self.device)?.fd;
        // SAFETY: The descriptor is new.
        Ok(Job(Arc::new(unsafe { OwnedFd::from_raw_fd(fd) })))
    }

    pub(crate) fn op(&self, flags: u32) -> SyncOp {
        SyncOp {
            flags,
            handle: self.handle,
            point: 0,
        }
    }
}

impl Drop for Syncobj<'_> {
    fn drop(&mut self) {
        // This fails only if the GPU is gone.
        let _ = SyncobjDestroy {
            handle: self.handle,
            pad: 0,
        }
        .call(self.device);
    }
}
