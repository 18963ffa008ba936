// SPDX-License-Identifier: GPL-2.0

//! The four outcomes, from which the exit status follows.

use serde::Serialize;

/// What input says about its queues, from the best news to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// Every queue is idle or moving.
    NotStuck,
    /// No queue is seen to be stuck, but too little is known to say that none is.
    Undecided,
    /// Some queue is stuck.
    Stuck,
    /// Some input could not be read.
    Unreadable,
}
