// SPDX-License-Identifier: GPL-2.0

//! Failures of streams that are submitted straight to Panthor, in each order that the model offers.

mod binds;
mod firmware;
mod heap;
mod limits;
mod memory;
mod shared;
mod stream;
mod threads;
mod work;
