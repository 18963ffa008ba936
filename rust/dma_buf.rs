// SPDX-License-Identifier: GPL-2.0

//! A buffer that Panthor has exported, whose words the kernel shares with the GPU.
//!
//! C header: [`include/linux/dma-buf.h`](srctree/include/linux/dma-buf.h)

use super::bindings;
use super::compat::{mb, EOPNOTSUPP};
use core::ops::Range;
use kernel::error::{from_err_ptr, to_result};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};

/// A writable dma-buf of Panthor's. It keeps Panthor's module loaded, but not bound.
///
/// Other exporters are refused: their mappings need not be RAM, may move, and may not allow a
/// second `vmap`.
///
/// # Invariants
///
/// We own a reference to it.
pub struct DmaBuf(*mut bindings::dma_buf);

// SAFETY: Any thread may use a dma-buf, or drop a reference to it.
unsafe impl Send for DmaBuf {}
// SAFETY: A shared reference reads only fields that never change.
unsafe impl Sync for DmaBuf {}

impl DmaBuf {
    /// Fails with `EBADF` if `fd` is not open, `EINVAL` if it is no dma-buf, `EOPNOTSUPP` if it is
    /// another driver's, and `EACCES` if it is read-only.
    pub fn from_fd(fd: i32) -> Result<Self> {
        // SAFETY: Any number may be asked about.
        // INVARIANT: The call returns a new reference.
        let this = Self(from_err_ptr(unsafe { bindings::dma_buf_get(fd) })?);
        // SAFETY: The buffer is live, and so is the module that holds its exporter's name.
        let (exporter, is_writable) = unsafe {
            let name = (*this.0).exp_name;
            let exporter = (!name.is_null()).then(|| CStr::from_char_ptr(name));
            (exporter, bindings::dma_buf_is_writable(this.0))
        };
        if exporter != Some(c"panthor") {
            return Err(EOPNOTSUPP);
        }
        is_writable.then_some(this).ok_or(EACCES)
    }

    /// Returns its size in pages.
    pub fn pages(&self) -> usize {
        // SAFETY: The buffer is live, and its size is constant.
        unsafe { (*self.0).size / PAGE_SIZE }
    }

    /// Pins and maps the whole buffer. This takes its reservation lock, and waits for memory.
    pub fn map(self) -> Result<MappedBuffer> {
        let mut map = bindings::iosys_map::default();
        // Call the exporter directly: `dma_buf_vmap` warns when the exporter is short of memory,
        // and a program could provoke that warning.
        // SAFETY: The buffer is live and locked, and Panthor counts the users of its one mapping.
        let start = unsafe {
            let vmap = (*(*self.0).ops).vmap.ok_or(EOPNOTSUPP)?;
            bindings::dma_buf_lock(self.0);
            let status = vmap(self.0, &mut map);
            bindings::dma_buf_unlock(self.0);
            to_result(status)?;
            map.__bindgen_anon_1.vaddr
        };
        // INVARIANT: Panthor maps its buffers with `vmap`, and pins them meanwhile.
        Ok(MappedBuffer {
            // SAFETY: The helper only translates the address.
            is_cached: unsafe { bindings::is_mapped_cached(start) },
            size: self.pages() * PAGE_SIZE,
            start,
            buffer: self,
        })
    }
}

impl Drop for DmaBuf {
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe { bindings::dma_buf_put(self.0) };
    }
}

/// The size of a word in a [`MappedBuffer`].
#[derive(Clone, Copy)]
pub enum WordSize {
    /// Four bytes.
    Narrow = 4,
    /// Eight bytes.
    Wide = 8,
}

/// A [`DmaBuf`] that is pinned and mapped. Dropping it takes the buffer's reservation lock; nothing
/// else here locks, allocates or sleeps.
///
/// Each access to a word reaches memory, in program order, even if the GPU is not coherent with the
/// CPU's caches. An access gives `None` unless the word is aligned and in range.
///
/// # Invariants
///
/// `start` is the exporter's `vmap` of `size` bytes of pinned RAM, of which we own one use.
pub struct MappedBuffer {
    start: *mut c_void,
    size: usize,
    is_cached: bool,
    buffer: DmaBuf,
}

// SAFETY: Any thread may use the mapping, or end it.
unsafe impl Send for MappedBuffer {}
// SAFETY: The memory is reached only through atomics.
unsafe impl Sync for MappedBuffer {}

enum Word<'a> {
    Narrow(&'a Atomic<u32>),
    Wide(&'a Atomic<u64>),
}

impl MappedBuffer {
    /// Says whether the CPU maps the buffer cached, and not write-combined.
    pub fn is_cached(&self) -> bool {
        self.is_cached
    }

    /// Returns the physical address of byte `offset`.
    pub fn physical(&self, offset: usize) -> Option<u64> {
        let address = (offset < self.size).then(|| self.start.wrapping_byte_add(offset))?;
        // SAFETY: The address is in a `vmap` of RAM, by the invariants.
        let frame = unsafe { bindings::vmalloc_to_pfn(address) };
        Some((frame * PAGE_SIZE + offset % PAGE_SIZE) as u64)
    }

    /// Cleans and invalidates the CPU's cache for `range`, then acts as a full memory barrier.
    pub fn sync(&self, range: Range<usize>) {
        if self.is_cached && !range.is_empty() && range.end <= self.size {
            let start = self.start.wrapping_byte_add(range.start);
            // SAFETY: The range is mapped, and its content does not change.
            unsafe { bindings::clean_and_invalidate(start, range.len()) };
        }
        mb();
    }

    /// Returns a word after syncing its cache line. A load then sees the GPU's last write, and a
    /// store does not carry stale neighbouring bytes back to memory.
    fn word(&self, offset: usize, size: WordSize) -> Option<Word<'_>> {
        if offset % size as usize != 0 || offset >= self.size {
            return None;
        }
        self.sync(offset..offset + size as usize);
        let address = self.start.wrapping_byte_add(offset);
        // SAFETY: The word is aligned, and mapped for as long as `self` lives. We access it only
        // atomically, and whatever others store there is a valid integer.
        Some(unsafe {
            match size {
                WordSize::Narrow => Word::Narrow(Atomic::from_ptr(address.cast())),
                WordSize::Wide => Word::Wide(Atomic::from_ptr(address.cast())),
            }
        })
    }

    /// Reads a word.
    pub fn load(&self, offset: usize, size: WordSize) -> Option<u64> {
        Some(match self.word(offset, size)? {
            Word::Narrow(word) => word.load(Relaxed).into(),
            Word::Wide(word) => word.load(Relaxed),
        })
    }

    /// Writes a word, and returns `value` as cut to its size.
    pub fn store(&self, offset: usize, size: WordSize, mut value: u64) -> Option<u64> {
        match self.word(offset, size)? {
            Word::Narrow(word) => {
                word.store(value as u32, Relaxed);
                value &= u64::from(u32::MAX);
            }
            Word::Wide(word) => word.store(value, Relaxed),
        }
        self.sync(offset..offset + size as usize);
        Some(value)
    }

    /// Adds to a word, and returns the sum. Only in cached memory is that one atomic step: on
    /// write-combined memory an atomic instruction may fault.
    pub fn add(&self, offset: usize, size: WordSize, amount: u64) -> Option<u64> {
        if !self.is_cached {
            return self.store(offset, size, self.load(offset, size)?.wrapping_add(amount));
        }
        let narrow = amount as u32;
        let sum = match self.word(offset, size)? {
            Word::Narrow(word) => word.fetch_add(narrow, Relaxed).wrapping_add(narrow).into(),
            Word::Wide(word) => word.fetch_add(amount, Relaxed).wrapping_add(amount),
        };
        self.sync(offset..offset + size as usize);
        Some(sum)
    }
}

impl Drop for MappedBuffer {
    fn drop(&mut self) {
        let raw = self.buffer.0;
        let mut map = bindings::iosys_map::default();
        map.__bindgen_anon_1.vaddr = self.start;
        // SAFETY: The buffer is live and locked, and we own one use of this mapping.
        unsafe {
            if let Some(vunmap) = (*(*raw).ops).vunmap {
                bindings::dma_buf_lock(raw);
                vunmap(raw, &mut map);
                bindings::dma_buf_unlock(raw);
            }
        }
    }
}
