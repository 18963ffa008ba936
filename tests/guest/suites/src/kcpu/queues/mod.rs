// SPDX-License-Identifier: GPL-2.0

//! What KCPU queues do, and how that is shown.

mod deletion;
mod dump;
mod fences;
mod objects;
mod trace;
