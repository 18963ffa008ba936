// SPDX-License-Identifier: GPL-2.0

//! The sync operations that a queue has finished, for the tests.

use gpu_mailbox::Tally;
use gpu_stream::{Action, Operation};
use std::collections::VecDeque;

/// How many are remembered.
const LENGTH: usize = 4096;

#[derive(Default)]
pub(super) struct History {
    latest: VecDeque<Operation>,
    pub(super) tally: Tally,
}

impl History {
    pub(super) fn add(&mut self, operation: Operation) {
        match operation.action {
            Action::Wait(_) => self.tally.waits += 1,
            Action::Set => self.tally.sets += 1,
            Action::Add => self.tally.adds += 1,
        }
        if self.latest.len() == LENGTH {
            self.latest.pop_front();
        }
        self.latest.push_back(operation);
    }

    /// The operations from serial number `from` on, in program order.
    pub(super) fn since(&self, from: u64) -> Vec<Operation> {
        let mut finished = Vec::from(self.latest.clone());
        finished.retain(|operation| operation.serial >= from);
        finished.sort_by_key(|operation| operation.serial);
        finished
    }
}
