// SPDX-License-Identifier: GPL-2.0

//! DRM sync objects that a program keeps, and waits for on the CPU.

use crate::job::Syncobj;
use crate::uapi::*;
use crate::{Device, Job, Vm};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

/// A DRM sync object. Its point 0 is that of a binary one. It lasts as long as its device.
#[derive(Clone)]
pub struct Timeline {
    device: Device,
    handle: u32,
}

impl Timeline {
    /// Creates one with no fence.
    pub fn new(device: &Device) -> io::Result<Self> {
        let handle = SyncobjCreate::default().call(device)?.handle;
        let device = device.clone();
        Ok(Self { device, handle })
    }

    /// Gives `device` a handle for one that was [exported](Self::export).
    pub fn import(device: &Device, exported: BorrowedFd<'_>) -> io::Result<Self> {
        let import = SyncobjImport {
            fd: exported.as_raw_fd(),
            ..Default::default()
        };
        let (handle, device) = (import.call(device)?.handle, device.clone());
        Ok(Self { device, handle })
    }

    /// Returns a descriptor for the object itself.
    pub fn export(&self) -> io::Result<OwnedFd> {
        let export = SyncobjExport {
            handle: self.handle,
            ..Default::default()
        };
        let fd = export.call(&self.device)?.fd;
        // SAFETY: The descriptor is new.
        Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    }

    /// DRM's handle for it.
    pub fn handle(&self) -> u32 {
        self.handle
    }

    /// Makes the fence of `sync_file` that of `point`.
    pub fn submit(&self, point: u64, sync_file: BorrowedFd<'_>) -> io::Result<()> {
        let source = Syncobj::import(&self.device, sync_file)?;
        let transfer = SyncobjTransfer {
            from: source.handle,
            to: self.handle,
            to_point: point,
            ..Default::default()
        };
        transfer.call(&self.device).map(drop)
    }

    /// Waits without limit until one of these points, all of one device, is submitted and signalled.
    pub fn wait_for_any(wanted: &[(Self, u64)]) -> io::Result<()> {
        let (first, _) = wanted.first().ok_or(io::ErrorKind::InvalidInput)?;
        let (handles, points): (Vec<u32>, Vec<u64>) =
            wanted.iter().map(|(it, point)| (it.handle, point)).unzip();
        let wait = SyncobjWait {
            handles: handles.as_ptr() as u64,
            points: points.as_ptr() as u64,
            deadline_ns: i64::MAX,
            count: wanted.len() as u32,
            flags: WAIT_FOR_SUBMIT,
            ..Default::default()
        };
        wait.call(&first.device).map(drop)
    }
}

impl Vm {
    /// Queues a VM_BIND operation that changes nothing, and runs once `after` is signalled.
    pub fn bind_after(&self, after: BorrowedFd<'_>) -> io::Result<Job> {
        let device = self.device();
        let (awaited, finished) = (Syncobj::import(device, after)?, Syncobj::new(device)?);
        let syncs = [awaited.op(SYNC_WAIT), finished.op(SYNC_SIGNAL)];
        let ops = [BindOp {
            flags: BIND_NOTHING,
            syncs: syncs[..].into(),
            ..Default::default()
        }];
        let bind = VmBind {
            vm: self.id(),
            flags: BIND_LATER,
            ops: ops[..].into(),
        };
        bind.call(device)?;
        finished.export()
    }
}
