// SPDX-License-Identifier: GPL-2.0

//! The exit status that all commands share.

/// The exit status for input that cannot be read, as for a bad command line.
pub(crate) const FAILURE: u8 = 2;
