// SPDX-License-Identifier: GPL-2.0

//! The GPU's queues: copying them into snapshots, and watching them for hangs.
//!
//! [`Gpu`] is the device's source of them. While a driver is bound, it reads them through one
//! [`backend`]: Panthor's own records if it can, and otherwise the [`registers`] alone.

#![cfg_attr(not(panthor_records), allow(dead_code))]

mod access;
mod backend;
mod budget;
mod clients;
mod directories;
mod monitor;
mod notice;
mod pace;
#[cfg(panthor_records)]
mod panthor;
mod progress;
mod registers;
mod source;
mod submissions;
mod watcher;

pub(crate) use monitor::Monitor;
pub(crate) use source::Gpu;
