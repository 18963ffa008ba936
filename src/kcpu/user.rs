// SPDX-License-Identifier: GPL-2.0

//! Copying whole structures from and to the calling program.

use kernel::prelude::*;
use kernel::transmute::{AsBytes, FromBytes};
use kernel::uaccess::UserSlice;

/// Converts a pointer that travelled as a number.
pub(super) fn pointer(address: u64) -> UserPtr {
    UserPtr::from_addr(address as usize)
}

#[inline]
pub(super) fn read<T: FromBytes>(from: UserPtr) -> Result<T> {
    UserSlice::new(from, size_of::<T>()).reader().read()
}

#[inline]
pub(super) fn write<T: AsBytes>(to: UserPtr, value: &T) -> Result {
    UserSlice::new(to, size_of::<T>()).writer().write(value)
}

/// Reads an argument that the reply will overwrite. Writing it back at once makes the call fail on
/// read-only memory before the call has any effect.
pub(super) fn read_for_reply<T: FromBytes + AsBytes>(argument: UserPtr) -> Result<T> {
    let value = read(argument)?;
    write(argument, &value)?;
    Ok(value)
}
