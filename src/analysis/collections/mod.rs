// SPDX-License-Identifier: GPL-2.0

//! Collections whose allocations can fail, with one interface in the kernel and on the host.

pub mod list;
pub mod sort;
