// SPDX-License-Identifier: GPL-2.0

//! A group's address space, as the walk reads it.

use crate::analysis::capture::page_table::{Caching, GpuMemory, Unreadable};
use crate::observe::clock::Deadline;
use crate::observe::driver::{Driver, GroupName};
use crate::observe::error::Result;

/// How many reads pass between two looks at the clock. A short queue is copied however late it is.
const READS_PER_CLOCK: u32 = 256;

/// Asks the driver anew for each read, and remembers why reads have begun to fail.
pub(super) struct GroupMemory<'a, D> {
    driver: &'a D,
    group: GroupName,
    deadline: Deadline<'a>,
    reads: u32,
    /// Once the group is gone or the time is up, all reads fail, and this says why.
    pub(super) outcome: Result,
}

impl<'a, D: Driver> GroupMemory<'a, D> {
    pub(super) fn new(driver: &'a D, group: GroupName, deadline: Deadline<'a>) -> Self {
        Self {
            driver,
            group,
            deadline,
            reads: 0,
            outcome: Ok(()),
        }
    }
}

impl<D: Driver> GpuMemory for GroupMemory<'_, D> {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<Caching, Unreadable> {
        let mut result = Err(Unreadable);
        self.read_together(&mut |memory| result = memory.read(address, buffer));
        result
    }

    fn read_together(&mut self, work: &mut dyn FnMut(&mut dyn GpuMemory)) {
        self.reads = self.reads.wrapping_add(1);
        if self.reads % READS_PER_CLOCK == 0 {
            self.outcome = self.outcome.and(self.deadline.check());
        }
        self.outcome = (self.outcome).and_then(|()| self.driver.with_memory(self.group, work));
    }
}
