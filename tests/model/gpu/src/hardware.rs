// SPDX-License-Identifier: GPL-2.0

//! What the firmware runs on.

use crate::interrupt::Interrupts;
use crate::mmu::{self, AddressSpace};
use crate::ram::Ram;
use gpu_mailbox::{Behaviour, Counters, Incident, PageFault};
use std::collections::VecDeque;

/// How many incidents are remembered for the tests.
const INCIDENTS: usize = 1024;

#[derive(Default)]
pub(crate) struct Hardware {
    pub(crate) ram: Ram,
    pub(crate) spaces: [AddressSpace; mmu::SPACES],
    pub(crate) interrupts: Interrupts,
    pub(crate) behaviour: Behaviour,
    pub(crate) counters: Counters,
    /// The status and address of the last GPU fault.
    pub(crate) gpu_fault: (u32, u64),
    incidents: VecDeque<Incident>,
}

impl Hardware {
    pub(crate) fn record(&mut self, incident: Incident) {
        if self.incidents.len() == INCIDENTS {
            self.incidents.pop_front();
        }
        self.incidents.push_back(incident);
        self.counters.incidents += 1;
    }

    /// The incidents that followed the first `from`.
    pub(crate) fn incidents(&self, from: u64) -> Vec<Incident> {
        let wanted = self.counters.incidents.saturating_sub(from) as usize;
        let older = self.incidents.len().saturating_sub(wanted);
        self.incidents.range(older..).copied().collect()
    }

    /// Raises the MMU's interrupt. The registers keep an earlier fault until the driver clears it.
    pub(crate) fn raise_page_fault(&mut self, fault: &PageFault) {
        let bit = 1 << fault.space;
        if !self.interrupts.mmu.is_raised(bit) {
            self.spaces[usize::from(fault.space)].record_fault(fault.status, fault.address);
            self.interrupts.mmu.raise(bit);
        }
    }
}
