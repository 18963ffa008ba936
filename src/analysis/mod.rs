// SPDX-License-Identifier: GPL-2.0

//! Everything that needs no kernel: from GPU memory to a snapshot, and from there to text.
//!
//! These files build into the module and, unchanged, into the host's tools and tests. They use
//! only `core`, and the including crate's `heap`.

pub mod dump;
pub mod firmware;
pub mod isa;
pub mod list;
pub mod name;
pub mod page_table;
pub mod report;
pub mod snapshot;
pub mod sort;
pub mod verdict;
pub mod walk;
pub mod why;
