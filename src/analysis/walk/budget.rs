// SPDX-License-Identifier: GPL-2.0

//! The bound on a walk's time.

use super::super::snapshot::Truncation;

/// The work that walks may still do, in steps. An instruction is one step.
#[derive(Debug)]
pub struct Budget(u32);

impl Budget {
    /// The most that one pass over a queue takes.
    pub const PER_QUEUE: u32 = 1 << 18;

    /// The steps that a read of memory counts for, and a sync operation, whose object is read.
    pub const READ: u32 = 32;

    /// The steps that it takes to copy, merge or forget every register.
    pub const ALL_REGISTERS: u32 = 16;

    /// Allows `steps`.
    pub fn new(steps: u32) -> Self {
        Self(steps)
    }

    /// Returns the steps that are left.
    pub fn remaining(&self) -> u32 {
        self.0
    }

    /// Lets `work` spend one of `shares` equal parts, and takes back what it leaves.
    ///
    /// With `shares` counting down, an endless stream cannot starve those that come after it.
    pub fn share<T>(&mut self, shares: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        self.lend(self.part(shares), work)
    }

    /// Does the same for one pass over a queue.
    pub(super) fn share_for_queue<T>(
        &mut self,
        shares: usize,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.lend(self.part(shares).min(Self::PER_QUEUE), work)
    }

    pub(super) fn spend(&mut self, steps: u32) -> Result<(), Truncation> {
        self.0 = self.0.checked_sub(steps).ok_or(Truncation::StepLimit)?;
        Ok(())
    }

    fn part(&self, shares: usize) -> u32 {
        (self.0 as usize / shares.max(1)) as u32
    }

    fn lend<T>(&mut self, steps: u32, work: impl FnOnce(&mut Self) -> T) -> T {
        let mut part = Self(steps);
        let result = work(&mut part);
        self.0 -= steps.saturating_sub(part.0);
        result
    }
}
