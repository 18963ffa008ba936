// SPDX-License-Identifier: GPL-2.0

//! Sync files of any driver, and the kernel's `sw_sync` as a source of foreign ones.

use super::ioctl;
use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

const SYNC_IOC_MERGE: u32 = 0xc030_3e03;
const SYNC_IOC_FILE_INFO: u32 = 0xc038_3e04;
const SW_SYNC_IOC_CREATE_FENCE: u32 = 0xc028_5700;
const SW_SYNC_IOC_INC: u32 = 0x4004_5701;

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Merge {
    name: [u8; 32],
    other: i32,
    merged: i32,
    flags_and_padding: [u32; 2],
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct FileInfo {
    name: [u8; 32],
    status: i32,
    flags: u32,
    count: u32,
    padding: u32,
    fences: u64,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct RawFenceInfo {
    timeline: [u8; 32],
    driver: [u8; 32],
    status: i32,
    flags: u32,
    timestamp_ns: u64,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct CreateFence {
    value: u32,
    name: [u8; 32],
    fence: i32,
}

/// The state of a fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Not signalled.
    Pending,
    /// Signalled without error.
    Signalled,
    /// Signalled with this errno, which is positive.
    Failed(i32),
}

impl Status {
    fn new(raw: i32) -> Self {
        match raw {
            0 => Self::Pending,
            1.. => Self::Signalled,
            ..0 => Self::Failed(-raw),
        }
    }
}

/// What the kernel tells of one fence in a sync file.
#[derive(Clone, Debug)]
pub struct FenceInfo {
    /// Its driver's name.
    pub driver: String,
    /// Its timeline's name.
    pub timeline: String,
    /// Its state.
    pub status: Status,
    /// When it signalled, on the monotonic clock.
    pub timestamp: Duration,
}

/// A fence as a descriptor.
#[derive(Debug)]
pub struct SyncFile(OwnedFd);

impl SyncFile {
    fn query(&self, fences: &mut [RawFenceInfo]) -> FileInfo {
        let mut info = FileInfo {
            count: fences.len() as u32,
            fences: fences.as_mut_ptr() as u64,
            ..FileInfo::default()
        };
        ioctl(self, SYNC_IOC_FILE_INFO, &mut info).expect("querying a sync file");
        info
    }

    /// Returns its state now.
    pub fn status(&self) -> Status {
        Status::new(self.query(&mut []).status)
    }

    /// Polls until it signals or `timeout` has passed, and returns its state.
    pub fn wait(&self, timeout: Duration) -> Status {
        super::poll(self, timeout);
        self.status()
    }

    /// Describes the fences in it.
    pub fn fences(&self) -> Vec<FenceInfo> {
        let mut fences = vec![RawFenceInfo::default(); self.query(&mut []).count as usize];
        self.query(&mut fences);
        let text = |name: &[u8]| {
            let name = CStr::from_bytes_until_nul(name).unwrap_or_default();
            name.to_string_lossy().into_owned()
        };
        let describe = |raw: &RawFenceInfo| FenceInfo {
            driver: text(&raw.driver),
            timeline: text(&raw.timeline),
            status: Status::new(raw.status),
            timestamp: Duration::from_nanos(raw.timestamp_ns),
        };
        fences.iter().map(describe).collect()
    }

    /// Makes a sync file that signals when both this and `other` have.
    pub fn merge(&self, other: impl AsFd) -> io::Result<Self> {
        let mut request = Merge {
            other: other.as_fd().as_raw_fd(),
            ..Merge::default()
        };
        ioctl(self, SYNC_IOC_MERGE, &mut request)?;
        // SAFETY: The kernel has just given us this descriptor.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(request.merged) }))
    }
}

impl From<OwnedFd> for SyncFile {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl From<SyncFile> for OwnedFd {
    fn from(file: SyncFile) -> Self {
        file.0
    }
}

impl AsFd for SyncFile {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A timeline of `sw_sync`, which Debian's kernel lacks. Dropping it fails its pending fences
/// with `ENOENT`.
#[derive(Debug)]
pub struct SwTimeline(File);

impl SwTimeline {
    /// Makes a timeline at 0, named after the calling thread.
    pub fn new() -> io::Result<Self> {
        File::open("/sys/kernel/debug/sync/sw_sync").map(Self)
    }

    /// Makes a fence that signals when the timeline reaches `value`.
    #[inline]
    pub fn fence(&self, value: u32) -> io::Result<SyncFile> {
        let mut request = CreateFence {
            value,
            ..CreateFence::default()
        };
        ioctl(&self.0, SW_SYNC_IOC_CREATE_FENCE, &mut request)?;
        // SAFETY: The kernel has just given us this descriptor.
        Ok(SyncFile(unsafe { OwnedFd::from_raw_fd(request.fence) }))
    }

    /// Moves the timeline on by `steps`.
    #[inline]
    pub fn advance(&self, mut steps: u32) -> io::Result<()> {
        ioctl(&self.0, SW_SYNC_IOC_INC, &mut steps).map(drop)
    }
}
