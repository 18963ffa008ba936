// SPDX-License-Identifier: GPL-2.0

//! A GPU address space.

use crate::buffer::Storage;
use crate::stream::{Assembler, Width};
use crate::uapi::*;
use crate::{Buffer, Device, Object};
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

/// Buffers start at multiples of this, so that the large ones can be mapped in blocks.
const BLOCK: u64 = 2 << 20;
/// Code and objects are cut from buffers of this size.
const ARENA: u64 = 64 << 10;
/// No two of them share a cache line.
const LINE: u64 = 64;

/// Shared by the process's address spaces, so that an address names one thing in a dump.
static NEXT_ADDRESS: AtomicU64 = AtomicU64::new(1 << 32);

/// Whether the GPU may keep a buffer's contents in its caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caching {
    /// It may.
    Cached,
    /// It may not, so the CPU and the GPU see each other's stores.
    Uncached,
}

/// How the CPU maps a buffer, if the GPU is not coherent with its caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CpuCaching {
    /// Past them, as it maps all other buffers here.
    WriteCombined,
    /// Through them.
    WriteBack,
}

/// What the GPU may do with a buffer, besides reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rights {
    /// Write and execute.
    All,
    /// Execute.
    ReadOnly,
    /// Write.
    NoExecute,
}

/// An address space. Its buffers stay mapped until it, its clones and its groups are all gone,
/// because Panthor warns about a queue that waits on unmapped memory.
#[derive(Clone)]
pub struct Vm(Arc<Shared>);

struct Shared {
    device: Device,
    id: u32,
    arena: Mutex<Option<Buffer>>,
}

impl Vm {
    /// Creates an empty address space.
    pub fn new(device: &Device) -> io::Result<Self> {
        Ok(Self(Arc::new(Shared {
            id: VmCreate::default().call(device)?.id,
            device: device.clone(),
            arena: Mutex::default(),
        })))
    }

    /// The device that it belongs to.
    pub fn device(&self) -> &Device {
        &self.0.device
    }

    pub(crate) fn id(&self) -> u32 {
        self.0.id
    }

    fn bind(&self, op: BindOp<'_>) -> io::Result<()> {
        let ops = [op];
        VmBind {
            vm: self.id(),
            flags: 0,
            ops: ops[..].into(),
        }
        .call(self.device())?;
        Ok(())
    }

    /// Maps a new, zeroed buffer of at least `size` bytes, with unmapped addresses after it.
    pub fn buffer(&self, size: u64, caching: Caching) -> io::Result<Buffer> {
        self.buffer_with(size, caching, Rights::All)
    }

    /// The same, with a choice of `rights`.
    pub fn buffer_with(&self, size: u64, caching: Caching, rights: Rights) -> io::Result<Buffer> {
        let restriction = match rights {
            Rights::All => 0,
            Rights::ReadOnly => BIND_READ_ONLY,
            Rights::NoExecute => BIND_NO_EXECUTE,
        };
        let flags = restriction | (BIND_UNCACHED * u32::from(caching == Caching::Uncached));
        self.map(Storage::new(self.device(), self.id(), size, 0)?, flags)
    }

    /// Maps a new buffer that can be exported, and that the GPU does not cache.
    pub fn exportable_buffer(&self, size: u64, caching: CpuCaching) -> io::Result<Buffer> {
        let flags = BUFFER_WRITE_BACK * u32::from(caching == CpuCaching::WriteBack);
        self.map(Storage::new(self.device(), 0, size, flags)?, BIND_UNCACHED)
    }

    /// Maps a buffer that another device has exported.
    pub fn import(&self, dma_buf: BorrowedFd<'_>) -> io::Result<Buffer> {
        self.map(Storage::import(self.device(), dma_buf)?, BIND_UNCACHED)
    }

    /// Maps the whole of a `buffer` of this device at one more address.
    pub fn alias(&self, buffer: &Buffer) -> io::Result<Buffer> {
        self.map(buffer.storage.clone(), BIND_UNCACHED)
    }

    fn map(&self, storage: impl Into<Arc<Storage>>, flags: u32) -> io::Result<Buffer> {
        let storage = storage.into();
        let span = (storage.size + 1).next_multiple_of(BLOCK);
        let address = NEXT_ADDRESS.fetch_add(span, Ordering::Relaxed);
        self.bind(BindOp {
            flags,
            buffer: storage.handle,
            address,
            size: storage.size,
            ..Default::default()
        })?;
        Ok(Buffer::new(storage, address))
    }

    /// Maps the whole of a `buffer` from [`Self::buffer`] once more, where it was.
    pub fn map_again(&self, buffer: &Buffer) -> io::Result<()> {
        self.bind(BindOp {
            buffer: buffer.handle(),
            address: buffer.address(),
            size: buffer.size(),
            ..Default::default()
        })
    }

    /// Unmaps what [`Self::buffer`] returned. Its pages are freed once its clones are gone.
    pub fn unmap(&self, buffer: Buffer) -> io::Result<()> {
        self.unmap_part(&buffer, 0..buffer.size())
    }

    /// Unmaps the whole pages at these offsets in `buffer`.
    pub fn unmap_part(&self, buffer: &Buffer, part: Range<u64>) -> io::Result<()> {
        if part.is_empty() || part.end > buffer.size() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        self.bind(BindOp {
            flags: BIND_UNMAP,
            address: buffer.address() + part.start,
            size: part.end - part.start,
            ..Default::default()
        })
    }

    fn allocate(&self, size: u64) -> io::Result<Buffer> {
        let rounded = size.next_multiple_of(LINE);
        let mut arena = self.0.arena.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            if let Some(piece) = arena.as_mut().and_then(|rest| rest.split_off(rounded)) {
                return Ok(piece);
            }
            *arena = Some(self.buffer(rounded.max(ARENA), Caching::Uncached)?);
        }
    }

    /// Makes a sync object that holds 0, in uncached memory.
    pub fn object(&self, width: Width) -> io::Result<Object> {
        let memory = self.allocate(2 * width.bytes())?;
        Ok(Object { memory, width })
    }

    /// Copies `code` to where a stream can call it, and returns its address.
    pub fn upload(&self, code: &Assembler) -> io::Result<u64> {
        let buffer = self.allocate(code.size().into())?;
        buffer.write(0, code.words());
        Ok(buffer.address())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // This fails only if the GPU is gone.
        let _ = VmDestroy {
            id: self.id,
            pad: 0,
        }
        .call(&self.device);
    }
}
