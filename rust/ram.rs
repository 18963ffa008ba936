// SPDX-License-Identifier: GPL-2.0

//! Reading physical memory that a device may be using, or that may just have been freed.

use super::bindings;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// Copies what RAM holds at `address`. The range must lie within one page.
///
/// Fails with `EFAULT` for anything that is not RAM in the kernel's linear map: reading a device's
/// registers could change or hang it.
pub fn read(address: u64, buffer: &mut [u8]) -> Result {
    let room = PAGE_SIZE - address as usize % PAGE_SIZE;
    if buffer.len() > room {
        return Err(EINVAL);
    }
    // SAFETY: Any address may be asked about.
    let source = unsafe { bindings::ram_address(address) };
    if source.is_null() {
        return Err(EFAULT);
    }
    // The linear map is cached, and the device need not be coherent with it. Invalidating without
    // cleaning could discard what the memory's owner has written.
    // SAFETY: The range is in the linear map, and its content does not change. A page that has
    // been taken out of the map is passed over.
    unsafe { bindings::clean_and_invalidate(source, buffer.len()) };
    // SAFETY: `buffer` is writable for its length, and a fault in `source` gives an error.
    let copied = unsafe {
        bindings::copy_from_kernel_nofault(buffer.as_mut_ptr().cast(), source, buffer.len())
    };
    (copied == 0).then_some(()).ok_or(EFAULT)
}
