// SPDX-License-Identifier: GPL-2.0

//! Prints snapshots and findings, in the formats that `Documentation/formats.rst` describes.

pub mod dump;
pub mod report;
pub mod why;
