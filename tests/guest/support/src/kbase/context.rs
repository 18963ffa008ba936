// SPDX-License-Identifier: GPL-2.0

//! The device file and its handshake.

use super::{abi, ioctl, EventMemory, Queue};
use std::fs::File;
use std::io::{self, Read};
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

/// An open `/dev/mali0`, in any state of the handshake.
#[derive(Debug)]
pub struct DeviceFile(File);

impl DeviceFile {
    /// Opens the device.
    pub fn open() -> io::Result<Self> {
        let file = File::options().read(true).write(true).open("/dev/mali0");
        file.map(Self)
    }

    /// VERSION_CHECK. Returns the major and minor version of the reply.
    pub fn version_check(&self, major: u16, minor: u16) -> io::Result<[u16; 2]> {
        let mut version = [major, minor];
        ioctl(self, abi::VERSION_CHECK, &mut version).map(|_| version)
    }

    /// SET_FLAGS.
    pub fn set_flags(&self, mut flags: u32) -> io::Result<()> {
        ioctl(self, abi::SET_FLAGS, &mut flags).map(drop)
    }

    /// Tells whether a context event is pending, or comes within `timeout`.
    pub fn has_event(&self, timeout: Duration) -> bool {
        super::poll(self, timeout) & libc::POLLIN != 0
    }

    /// Reads a notification into `buffer`.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }
}

impl AsFd for DeviceFile {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A file whose handshake is complete. It closes with the last clone and the last [`Queue`].
#[derive(Clone, Debug)]
pub struct Context {
    file: Arc<DeviceFile>,
    id: u32,
}

impl Context {
    /// Opens the device and makes the handshake.
    pub fn new() -> io::Result<Self> {
        Self::with_version(0, 0)
    }

    /// Like [`Self::new`], asking for a version.
    pub fn with_version(major: u16, minor: u16) -> io::Result<Self> {
        let file = Arc::new(DeviceFile::open()?);
        file.version_check(major, minor)?;
        file.set_flags(0)?;
        let mut id = 0;
        ioctl(&file, abi::GET_CONTEXT_ID, &mut id)?;
        Ok(Self { file, id })
    }

    /// Returns the number in the name of the context's directory.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// MEM_ALLOC. Returns the cookie.
    pub fn allocate(&self, pages: usize, flags: u64) -> io::Result<u64> {
        let mut request = [pages as u64, pages as u64, 0, flags];
        ioctl(self, abi::MEM_ALLOC, &mut request).map(|_| request[1])
    }

    /// MEM_FREE.
    pub fn free(&self, mut cookie: u64) -> io::Result<()> {
        ioctl(self, abi::MEM_FREE, &mut cookie).map(drop)
    }

    /// Allocates and maps zeroed event memory.
    pub fn event_memory(&self, pages: usize) -> io::Result<EventMemory> {
        let cookie = self.allocate(pages, abi::EVENT_MEMORY)?;
        EventMemory::map(self, cookie, pages).inspect_err(|_| drop(self.free(cookie)))
    }

    /// MEM_IMPORT.
    pub fn import(&self, dma_buf: impl AsFd) -> io::Result<abi::Imported> {
        let fd = dma_buf.as_fd().as_raw_fd();
        let mut request = [
            abi::IMPORTED_MEMORY,
            &raw const fd as u64,
            abi::IMPORT_TYPE_UMM,
        ];
        ioctl(self, abi::MEM_IMPORT, &mut request)?;
        let [flags, cookie, pages] = request;
        Ok(abi::Imported {
            flags,
            cookie,
            pages,
        })
    }

    /// Imports and maps a buffer.
    pub fn imported_memory(&self, dma_buf: impl AsFd) -> io::Result<EventMemory> {
        let abi::Imported { cookie, pages, .. } = self.import(dma_buf)?;
        EventMemory::map(self, cookie, pages as usize).inspect_err(|_| drop(self.free(cookie)))
    }

    /// KCPU_QUEUE_CREATE.
    pub fn queue(&self) -> io::Result<Queue> {
        let mut reply = [0_u8; 8];
        ioctl(self, abi::KCPU_QUEUE_CREATE, &mut reply)?;
        Ok(Queue::adopt(self.clone(), reply[0]))
    }

    /// KCPU_QUEUE_DELETE, of any id. Dropping a [`Queue`] does this.
    pub fn delete_queue(&self, id: u8) -> io::Result<()> {
        ioctl(self, abi::KCPU_QUEUE_DELETE, &mut u64::from(id)).map(drop)
    }

    /// KCPU_QUEUE_ENQUEUE, to any id.
    #[inline]
    pub fn enqueue(&self, id: u8, command: &abi::Command) -> io::Result<()> {
        let mut request = abi::Enqueue {
            addr: std::ptr::from_ref(command) as u64,
            nr_commands: 1,
            id,
            padding: [0; 3],
        };
        ioctl(self, abi::KCPU_QUEUE_ENQUEUE, &mut request).map(drop)
    }

    /// CS_EVENT_SIGNAL: has every CQS wait looked at again.
    pub fn signal_event(&self) -> io::Result<()> {
        ioctl(self, abi::CS_EVENT_SIGNAL, &mut ()).map(drop)
    }
}

impl Deref for Context {
    type Target = DeviceFile;

    fn deref(&self) -> &DeviceFile {
        &self.file
    }
}

impl AsFd for Context {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
