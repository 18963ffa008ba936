// SPDX-License-Identifier: GPL-2.0

//! The grammar of each kind of line.

mod details;
pub(crate) mod error;
mod fields;
mod links;
pub(crate) mod operation;
pub(crate) mod records;
pub(crate) mod why;
pub(crate) mod words;
