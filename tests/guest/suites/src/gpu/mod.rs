// SPDX-License-Identifier: GPL-2.0

//! Streams of our own, as the module shows and reports them.

mod capture;
mod groups;
mod kcpu;
mod memory;
mod streams;
