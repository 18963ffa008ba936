// SPDX-License-Identifier: GPL-2.0

//! The paths that branches which cannot be decided leave open.
//!
//! A buffer is traced in address order. A path that skips ahead is set aside until the trace gets
//! there, and then merges with it, so the work grows with the instructions and not with the paths.

use super::super::list::List;
use super::super::snapshot::Truncation;
use super::registers::Registers;
use core::cmp::Reverse;
use core::mem::swap;

/// The most paths that may be set aside at once, and the most loops that may be open.
pub const MAX_OPEN_BRANCHES: usize = 32;

/// An instruction in one of the buffers that are being run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) depth: usize,
    pub(super) pc: u64,
}

/// A path that has skipped ahead.
struct Fork {
    target: Place,
    /// The latest branch that led there.
    origin: u64,
    registers: Registers,
}

/// A loop that runs an unknown number of times.
struct Loop {
    /// The branch that closes it.
    tail: Place,
    /// What holds at the start of every round but the first.
    registers: Registers,
    /// How many events there were after the first round.
    events: usize,
}

/// What to do at the end of a loop that runs an unknown number of times.
pub(super) enum Round {
    /// Trace the body again, keeping only so many of the events.
    Again { events: usize },
    /// The last round stands for all that may follow.
    Covered,
}

#[derive(Default)]
pub(super) struct Paths {
    /// The one that the trace reaches first is last.
    forks: List<Fork>,
    /// The innermost is last.
    loops: List<Loop>,
    spare: List<Registers>,
    regions: u32,
}

impl Paths {
    /// Numbers the stretch of instructions that some path skips; `None` if all paths come here.
    pub(super) fn region(&self) -> Option<u32> {
        (!self.forks.is_empty() || self.in_loop()).then_some(self.regions)
    }

    /// Returns whether the current instruction stands for any number of runs.
    pub(super) fn in_loop(&self) -> bool {
        !self.loops.is_empty()
    }

    /// Returns whether a path is open in the buffer at `depth`.
    pub(super) fn any_at(&self, depth: usize) -> bool {
        self.next_target(depth).is_some()
            || self.loops.last().is_some_and(|l| l.tail.depth == depth)
    }

    /// Returns where the next path rejoins the buffer at `depth`.
    pub(super) fn next_target(&self, depth: usize) -> Option<u64> {
        let target = self.forks.last()?.target;
        (target.depth == depth).then_some(target.pc)
    }

    /// Returns whether the loop from `head` to `tail` may end after any round.
    pub(super) fn may_leave(&self, head: u64, tail: Place) -> bool {
        let mut forks = self.forks.iter().filter(|f| f.target.depth == tail.depth);
        forks.any(|fork| (head..=tail.pc).contains(&fork.origin))
            || self.loops.last().is_some_and(|open| open.tail == tail)
    }

    /// Sets aside a path from `origin` to `target`.
    pub(super) fn fork(
        &mut self,
        origin: u64,
        target: Place,
        registers: &Registers,
    ) -> Result<(), Truncation> {
        if let Some(fork) = self.forks.iter_mut().find(|fork| fork.target == target) {
            fork.registers.merge(registers);
            fork.origin = origin;
            return Ok(());
        }
        if self.region().is_none() {
            self.regions = self.regions.wrapping_add(1);
        }
        let registers = self.copy(registers, self.forks.len())?;
        let order = |place: Place| (place.depth, Reverse(place.pc));
        let earlier = (self.forks).partition_point(|fork| order(fork.target) < order(target));
        self.forks.push(Fork {
            target,
            origin,
            registers,
        })?;
        for index in (earlier + 1..self.forks.len()).rev() {
            self.forks.swap(index - 1, index);
        }
        Ok(())
    }

    /// Closes the loops that lie behind `place`, and merges in the path that rejoins there.
    pub(super) fn arrive(&mut self, place: Place, registers: &mut Registers) {
        let is_behind = |open: &Loop| open.tail.depth == place.depth && open.tail.pc < place.pc;
        while self.loops.last().is_some_and(is_behind) {
            let closed = self.loops.pop();
            self.recycle(closed.map(|closed| closed.registers));
        }
        if self.next_target(place.depth) == Some(place.pc) {
            let joined = self.forks.pop().map(|fork| fork.registers);
            if let Some(joined) = &joined {
                registers.merge(joined);
            }
            self.recycle(joined);
        }
    }

    /// Drops the current path for the next one in the buffer at `depth`, and returns where that is.
    pub(super) fn switch(&mut self, depth: usize, registers: &mut Registers) -> Option<u64> {
        let pc = self.next_target(depth)?;
        let mut fork = self.forks.pop()?;
        swap(registers, &mut fork.registers);
        self.recycle(Some(fork.registers));
        Some(pc)
    }

    /// Ends a round of the loop that `tail` closes, forgetting the registers that rounds change.
    pub(super) fn end_round(
        &mut self,
        tail: Place,
        registers: &mut Registers,
        events: usize,
    ) -> Result<Round, Truncation> {
        if let Some(open) = self.loops.last_mut().filter(|open| open.tail == tail) {
            if !open.registers.merge(registers) {
                return Ok(Round::Covered);
            }
            registers.copy_from(&open.registers);
            return Ok(Round::Again {
                events: open.events,
            });
        }
        let registers = self.copy(registers, self.loops.len())?;
        self.loops.push(Loop {
            tail,
            registers,
            events,
        })?;
        Ok(Round::Again { events })
    }

    /// Drops every other path, the stream being known to have taken the current one.
    pub(super) fn commit(&mut self) {
        self.forks.truncate(0);
        self.loops.truncate(0);
    }

    fn copy(&mut self, registers: &Registers, open: usize) -> Result<Registers, Truncation> {
        if open == MAX_OPEN_BRANCHES {
            return Err(Truncation::BranchLimit);
        }
        let mut copy = self.spare.pop().map_or_else(Registers::initial, Ok)?;
        copy.copy_from(registers);
        Ok(copy)
    }

    fn recycle(&mut self, registers: Option<Registers>) {
        // Short of memory, they are freed instead.
        let _ = self.spare.extend(registers);
    }
}
