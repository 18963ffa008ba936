// SPDX-License-Identifier: GPL-2.0

//! The lockdep annotation for code on which a published fence depends.

#[cfg(CONFIG_LOCKDEP)]
use crate::kapi::bindings;
use kernel::types::NotThreadSafe;

/// Marks code that must run for a published fence to signal, until it is dropped.
///
/// Lockdep then reports any allocation that may reclaim, any reservation lock, and any lock that
/// is elsewhere held around either or around a fence wait. Sections nest. Without lockdep they
/// cost nothing.
#[must_use = "the section ends when this is dropped"]
pub struct SignallingSection {
    #[cfg(CONFIG_LOCKDEP)]
    cookie: bool,
    _not_send: NotThreadSafe,
}

impl SignallingSection {
    /// Begins a section on this thread.
    #[inline]
    pub fn begin() -> Self {
        Self {
            #[cfg(CONFIG_LOCKDEP)]
            // SAFETY: This may be called in any context.
            cookie: unsafe { bindings::dma_fence_begin_signalling() },
            _not_send: NotThreadSafe,
        }
    }
}

impl Drop for SignallingSection {
    #[inline]
    fn drop(&mut self) {
        #[cfg(CONFIG_LOCKDEP)]
        // SAFETY: The cookie comes from this thread, since `Self` is not `Send`, and is used once.
        unsafe {
            bindings::dma_fence_end_signalling(self.cookie);
        }
    }
}
