// SPDX-License-Identifier: GPL-2.0

//! Reporting a hang, a fault or a reset: briefly in the kernel log, and in full through devcoredump.

mod coredump;
pub(crate) mod limit;
mod reporter;
pub(crate) mod text;

pub(crate) use reporter::{header, Reporter};
