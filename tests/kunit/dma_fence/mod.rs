// SPDX-License-Identifier: GPL-2.0

//! The fence interface of `rust/`.

mod array;
mod callback;
mod chain;
mod fence;
mod fixture;
mod ops;
mod race;
mod sync_file;
mod unwrap;
mod wait;
