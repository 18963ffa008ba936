// SPDX-License-Identifier: GPL-2.0

//! What identifies a fence to a person: its names and its printed address.

use super::fence::Fence;
use crate::kapi::bindings;
use kernel::{prelude::*, sync::rcu};

impl Fence {
    /// Returns the name of the fence's driver, or a placeholder once the fence has signalled.
    pub fn driver_name<'a>(&'a self, _rcu: &'a rcu::Guard) -> &'a CStr {
        // SAFETY: The fence is valid, and its name is a C string until the RCU section ends.
        unsafe { CStr::from_char_ptr(bindings::dma_fence_driver_name(self.as_raw())) }
    }

    /// Returns the name of the fence's timeline, or a placeholder once the fence has signalled.
    pub fn timeline_name<'a>(&'a self, _rcu: &'a rcu::Guard) -> &'a CStr {
        // SAFETY: The fence is valid, and its name is a C string until the RCU section ends.
        unsafe { CStr::from_char_ptr(bindings::dma_fence_timeline_name(self.as_raw())) }
    }

    /// Copies as much of [`Self::driver_name`] as fits, with no NUL, and returns the copy.
    pub fn copy_driver_name<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        copy_name(self.driver_name(&rcu::read_lock()), buffer)
    }

    /// Copies as much of [`Self::timeline_name`] as fits, with no NUL, and returns the copy.
    pub fn copy_timeline_name<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        copy_name(self.timeline_name(&rcu::read_lock()), buffer)
    }

    /// Returns the fence's address as `%pK` shows it to the calling process: hashed, zero, or
    /// real for a reader whom the system trusts with addresses.
    ///
    /// A kernel thread has every capability but reads on behalf of nobody, so it gets
    /// [`Self::log_token`].
    pub fn token(&self) -> u64 {
        // SAFETY: The current task is valid, and nobody else changes its flags.
        let flags = unsafe { (*current!().as_ptr()).flags };
        if flags & bindings::PF_KTHREAD != 0 {
            return self.log_token();
        }
        self.restricted_pointer()
    }

    /// Like [`Self::token`], but zero in place of the real address, whoever calls it.
    pub fn log_token(&self) -> u64 {
        match self.restricted_pointer() {
            address if address == self.as_raw().addr() as u64 => 0,
            token => token,
        }
    }

    /// Returns what `%pK` prints, or zero if that is not a number, as early in boot while the
    /// pointer hash has no key.
    fn restricted_pointer(&self) -> u64 {
        let mut text = [0; 2 * size_of::<u64>() + 1];
        let format = c"%pK".as_char_ptr();
        // SAFETY: `text` is writable for its length, and the format takes one pointer, which it
        // does not follow.
        unsafe { bindings::scnprintf(text.as_mut_ptr(), text.len(), format, self.as_raw()) };
        CStr::from_bytes_until_nul(&text)
            .ok()
            .and_then(|text| u64::from_str_radix(text.to_str().ok()?, 16).ok())
            .unwrap_or(0)
    }
}

fn copy_name<'a>(name: &CStr, buffer: &'a mut [u8]) -> &'a [u8] {
    let name = name.to_bytes();
    let len = name.len().min(buffer.len());
    buffer[..len].copy_from_slice(&name[..len]);
    &buffer[..len]
}
