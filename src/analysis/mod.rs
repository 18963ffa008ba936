// SPDX-License-Identifier: GPL-2.0

//! The analysis: from GPU memory to a snapshot, and from there to text.
//!
//! ```text
//! capture -> walk -> snapshot -> findings -> text
//! ```
//!
//! [`capture`] decodes what the GPU holds, and [`walk`] predicts from that which sync operations each
//! queue has yet to complete. A [`snapshot`] is those operations for the whole device, as one plain
//! value. [`findings`] says why each queue is stuck, and [`text`] prints that.
//!
//! These files build into the module and, unchanged, into the host's tools and tests. They use
//! only `core`, and the including crate's `heap`.

pub mod capture;
pub mod collections;
pub mod findings;
pub mod snapshot;
pub mod text;
pub mod walk;
