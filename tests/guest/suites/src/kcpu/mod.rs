// SPDX-License-Identifier: GPL-2.0

//! `/dev/mali0`, which needs no GPU.

mod calls;
mod queues;
mod random;
mod timer;
