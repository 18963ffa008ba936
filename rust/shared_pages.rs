// SPDX-License-Identifier: GPL-2.0

//! Memory that the kernel and user space use at the same time.

use super::bindings;
use kernel::page::{Page, PAGE_SIZE};
use kernel::prelude::*;
use kernel::sync::atomic::Atomic;

/// Zeroed pages, charged to the caller's cgroup, that the kernel reaches only through atomics.
///
/// # Invariants
///
/// No page is in high memory, and each is initialised.
pub struct SharedPages(KVVec<Page>);

impl SharedPages {
    /// Allocates `count` pages.
    pub fn new(count: usize) -> Result<Self> {
        let flags = GFP_KERNEL_ACCOUNT | __GFP_NOWARN;
        let mut pages = KVVec::with_capacity(count, flags)?;
        for _ in 0..count {
            // INVARIANT: The flags ask for zeroes, and do not allow high memory.
            pages.push(Page::alloc_page(flags | __GFP_ZERO)?, flags)?;
        }
        Ok(Self(pages))
    }

    /// Returns the pages, for mapping.
    pub fn pages(&self) -> &[Page] {
        &self.0
    }

    /// Returns the 32-bit word at byte `offset`, if that is aligned and in range.
    pub fn u32_at(&self, offset: usize) -> Option<&Atomic<u32>> {
        // SAFETY: The word is aligned and lives as long as `self`. The kernel accesses it only
        // atomically, and whatever user space stores there is a valid integer.
        Some(unsafe { Atomic::from_ptr(self.word(offset)?) })
    }

    /// Returns the 64-bit word at byte `offset`, if that is aligned and in range.
    pub fn u64_at(&self, offset: usize) -> Option<&Atomic<u64>> {
        // SAFETY: As in `u32_at`.
        Some(unsafe { Atomic::from_ptr(self.word(offset)?) })
    }

    /// Returns a pointer to the `T` at `offset`. Aligned to its size, it cannot cross a page's end.
    fn word<T>(&self, offset: usize) -> Option<*mut T> {
        if offset % size_of::<T>() != 0 {
            return None;
        }
        let page = self.0.get(offset / PAGE_SIZE)?;
        // SAFETY: The page is live, and in low memory by the invariants.
        let start = unsafe { bindings::lowmem_page_address(page.as_ptr()) };
        Some(start.wrapping_byte_add(offset % PAGE_SIZE).cast())
    }
}
