// SPDX-License-Identifier: GPL-2.0

//! What the unmodified Panthor logs and does for each failure of a raw stream.

mod firmware;
mod heap;
mod page_faults;
mod stream_faults;
mod work;
