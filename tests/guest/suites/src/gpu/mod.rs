// SPDX-License-Identifier: GPL-2.0

//! GPU queues, as the module shows and reports them.

mod capture;
mod groups;
mod kcpu;
mod lifecycle;
mod memory;
mod panvk;
mod streams;
