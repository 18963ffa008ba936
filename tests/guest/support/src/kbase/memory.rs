// SPDX-License-Identifier: GPL-2.0

//! Event memory, and the sync objects in it.

use super::abi::{self, Operation};
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{io, ptr};

/// Returns the size of a CPU page.
pub fn page_size() -> usize {
    // SAFETY: The call has no requirements.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// A mapping of the device, which ends when this is dropped. It keeps its context alive.
#[derive(Debug)]
pub struct EventMemory {
    address: usize,
    size: usize,
}

impl EventMemory {
    /// Maps `pages` pages at `offset`, such as a cookie, in the usual way.
    pub fn map(file: impl AsFd, offset: u64, pages: usize) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        Self::map_with(file, offset, pages, access, libc::MAP_SHARED)
    }

    /// Like [`Self::map`], with `mmap`'s protection and flags, except `MAP_FIXED`.
    pub fn map_with(
        file: impl AsFd,
        offset: u64,
        pages: usize,
        access: i32,
        flags: i32,
    ) -> io::Result<Self> {
        assert_eq!(flags & libc::MAP_FIXED, 0);
        let (fd, size) = (file.as_fd().as_raw_fd(), pages * page_size());
        // SAFETY: The kernel chooses a free range.
        match unsafe { libc::mmap(ptr::null_mut(), size, access, flags, fd, offset as i64) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self {
                address: start as usize,
                size,
            }),
        }
    }

    /// Returns where the mapping starts.
    pub fn address(&self) -> u64 {
        self.address as u64
    }

    /// Returns a 32-bit object in the 16-byte slot `index`.
    pub fn object32(&self, index: usize) -> Object<'_> {
        self.object_at(index * 16, abi::U32)
    }

    /// Returns a 64-bit object in the 16-byte slot `index`.
    pub fn object64(&self, index: usize) -> Object<'_> {
        self.object_at(index * 16, abi::U64)
    }

    /// Returns the object of `data_type` at byte `offset`.
    pub fn object_at(&self, offset: usize, data_type: u8) -> Object<'_> {
        let size = if data_type == abi::U32 { 8 } else { 16 };
        assert!(offset % size == 0 && offset < self.size);
        Object {
            address: self.address + offset,
            data_type,
            memory: PhantomData,
        }
    }
}

impl Drop for EventMemory {
    fn drop(&mut self) {
        // SAFETY: The range is ours, and no `Object` borrows it any more.
        unsafe { libc::munmap(self.address as *mut _, self.size) };
    }
}

/// A sync object.
#[derive(Clone, Copy, Debug)]
pub struct Object<'a> {
    address: usize,
    data_type: u8,
    memory: PhantomData<&'a EventMemory>,
}

impl<'a> Object<'a> {
    /// Returns its address.
    #[inline]
    pub fn address(self) -> u64 {
        self.address as u64
    }

    fn narrow(self, offset: usize) -> &'a AtomicU32 {
        // SAFETY: The word is within the object, which is aligned and mapped for `'a`.
        unsafe { AtomicU32::from_ptr((self.address + offset) as *mut u32) }
    }

    fn wide(self) -> Option<&'a AtomicU64> {
        // SAFETY: As in `narrow`.
        let value = unsafe { AtomicU64::from_ptr(self.address as *mut u64) };
        (self.data_type == abi::U64).then_some(value)
    }

    fn error_word(self) -> &'a AtomicU32 {
        self.narrow(if self.data_type == abi::U64 { 8 } else { 4 })
    }

    /// Reads its value.
    pub fn value(self) -> u64 {
        match self.wide() {
            Some(value) => value.load(SeqCst),
            None => self.narrow(0).load(SeqCst).into(),
        }
    }

    /// Stores its value from the CPU, which wakes no queue.
    pub fn store(self, new: u64) {
        match self.wide() {
            Some(value) => value.store(new, SeqCst),
            None => self.narrow(0).store(new as u32, SeqCst),
        }
    }

    /// Adds to its value from the CPU, atomically.
    pub fn fetch_add(self, amount: u64) -> u64 {
        match self.wide() {
            Some(value) => value.fetch_add(amount, SeqCst),
            None => self.narrow(0).fetch_add(amount as u32, SeqCst).into(),
        }
    }

    /// Reads its error word.
    pub fn error(self) -> u32 {
        self.error_word().load(SeqCst)
    }

    /// Stores its error word from the CPU.
    pub fn store_error(self, error: u32) {
        self.error_word().store(error, SeqCst);
    }

    /// Makes an element for [`Queue::wait`](super::Queue::wait) or [`Queue::set`](super::Queue::set).
    #[inline]
    pub fn operation(self, operation: u8, val: u64) -> Operation {
        Operation {
            addr: self.address(),
            val,
            operation,
            data_type: self.data_type,
            padding: [0; 6],
        }
    }
}
