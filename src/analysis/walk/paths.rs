// SPDX-License-Identifier: GPL-2.0

//! Keeps track of the paths that are open after branches that cannot be decided.
//!
//! A buffer is traced in address order. A path that skips ahead is set aside until the trace gets
//! there, and then merges with it, so the work grows with the instructions and not with the paths.

use super::registers::{RegisterFile, Saved};
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::Truncation;

/// The most paths that may be set aside at once, and the most loops that may be open.
pub const MAX_OPEN_BRANCHES: usize = 32;

/// An instruction in one of the buffers that are being run.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) depth: usize,
    pub(super) pc: u64,
}

/// A path that was set aside: it has skipped ahead, or it starts each later round of a loop.
struct Path {
    /// Where it rejoins, or the branch that closes the loop.
    place: Place,
    /// The latest branch that led there.
    origin: u64,
    /// See [`Paths::cursor`].
    cursor: usize,
    /// For a loop, how many syncs there were after its first round.
    syncs: usize,
    registers: Saved,
}

/// A stack of `len` paths. Further entries of `paths` are kept only to reuse their memory.
#[derive(Default)]
struct Stack {
    paths: List<Path>,
    len: usize,
}

impl Stack {
    #[inline(always)]
    fn all(&mut self) -> &mut [Path] {
        self.paths.get_mut(..self.len).unwrap_or_default()
    }

    #[inline(always)]
    fn top(&self) -> Option<&Path> {
        self.paths.get(self.len.wrapping_sub(1))
    }

    #[inline(always)]
    fn push(&mut self) -> Result<&mut Path, Truncation> {
        if self.len == self.paths.len() {
            self.grow()?;
        }
        self.len += 1;
        (self.paths.get_mut(self.len - 1)).ok_or(Truncation::BranchLimit)
    }

    /// Moves the top path below the next `count`.
    #[inline(never)]
    fn sink_top(&mut self, count: usize) {
        let paths = self.all();
        for index in (paths.len() - count..paths.len()).rev() {
            paths.swap(index - 1, index);
        }
    }

    #[cold]
    fn grow(&mut self) -> Result<(), Truncation> {
        if self.len == MAX_OPEN_BRANCHES {
            return Err(Truncation::BranchLimit);
        }
        Ok(self.paths.push(Path {
            place: Place::default(),
            origin: 0,
            cursor: 0,
            syncs: 0,
            registers: Saved::new()?,
        })?)
    }

    #[inline(always)]
    fn pop(&mut self) -> Option<&Path> {
        self.len = self.len.checked_sub(1)?;
        self.paths.get(self.len)
    }
}

/// What to do at the end of a loop that runs an unknown number of times.
pub(super) enum Round {
    /// Cut the trace back to its first `syncs` syncs, and trace the body again.
    Again { syncs: usize },
    /// The last round stands for all that may follow.
    Covered,
}

#[derive(Default)]
pub(super) struct Paths {
    /// The paths that have skipped ahead. The one that the trace reaches first is on top.
    forks: Stack,
    /// The open loops, with the innermost on top.
    loops: Stack,
    /// The current path has run none of the trace's syncs from this index on. They belong to other
    /// paths, so one of them can also stand for an equal operation on this path.
    pub(super) cursor: usize,
}

impl Paths {
    /// Returns whether some path does not come to the current instruction.
    #[inline(always)]
    pub(super) fn is_conditional(&self) -> bool {
        self.forks.len != 0 || self.in_loop()
    }

    /// Returns whether the current instruction stands for any number of runs.
    #[inline(always)]
    pub(super) fn in_loop(&self) -> bool {
        self.loops.len != 0
    }

    /// Returns whether a path is open in the buffer at `depth`.
    pub(super) fn any_at(&self, depth: usize) -> bool {
        [&self.forks, &self.loops]
            .map(|stack| stack.top().map(|path| path.place.depth))
            .contains(&Some(depth))
    }

    /// Returns where the next path rejoins the buffer at `depth`.
    #[inline(always)]
    pub(super) fn next_target(&self, depth: usize) -> Option<u64> {
        let target = self.forks.top()?.place;
        (target.depth == depth).then_some(target.pc)
    }

    /// Returns whether the loop from `head` to `tail` may end after any round.
    pub(super) fn may_leave(&mut self, head: u64, tail: Place) -> bool {
        let mut forks = (self.forks.all().iter()).filter(|fork| fork.place.depth == tail.depth);
        forks.any(|fork| (head..=tail.pc).contains(&fork.origin))
            || self.loops.top().is_some_and(|open| open.place == tail)
    }

    /// Sets aside a path from `origin` to `target`.
    #[inline(always)]
    pub(super) fn fork(
        &mut self,
        origin: u64,
        target: Place,
        registers: &mut RegisterFile,
    ) -> Result<(), Truncation> {
        let mut sooner = 0;
        for fork in self.forks.all().iter_mut().rev() {
            if fork.place.depth != target.depth || fork.place.pc > target.pc {
                break;
            }
            if fork.place.pc == target.pc {
                (fork.origin, fork.cursor) = (origin, fork.cursor.max(self.cursor));
                registers.merge_into(&mut fork.registers);
                return Ok(());
            }
            sooner += 1;
        }
        let fork = self.forks.push()?;
        (fork.place, fork.origin, fork.cursor) = (target, origin, self.cursor);
        registers.save(&mut fork.registers);
        if sooner != 0 {
            self.forks.sink_top(sooner);
        }
        Ok(())
    }

    /// Merges in the path that rejoins at `place`, and closes the loops that lie behind it.
    #[inline(always)]
    pub(super) fn arrive(&mut self, place: Place, registers: &mut RegisterFile) {
        let is_behind = |open: &Path| open.place.depth == place.depth && open.place.pc < place.pc;
        while self.loops.top().is_some_and(is_behind) {
            self.loops.pop();
        }
        if self.next_target(place.depth) == Some(place.pc) {
            if let Some(joined) = self.forks.pop() {
                self.cursor = self.cursor.max(joined.cursor);
                registers.merge(&joined.registers);
            }
        }
        self.tidy(registers);
    }

    /// Drops the current path for the next one in the buffer at `depth`, and returns where that is.
    #[inline(always)]
    pub(super) fn switch(&mut self, depth: usize, registers: &mut RegisterFile) -> Option<u64> {
        let pc = self.next_target(depth)?;
        let fork = self.forks.pop()?;
        self.cursor = fork.cursor;
        registers.restore(&fork.registers);
        self.tidy(registers);
        Some(pc)
    }

    /// Ends a round of the loop that `tail` closes, forgetting the registers that rounds change.
    pub(super) fn end_round(
        &mut self,
        tail: Place,
        registers: &mut RegisterFile,
        syncs: usize,
    ) -> Result<Round, Truncation> {
        let Some(open) = (self.loops.all().last_mut()).filter(|open| open.place == tail) else {
            let open = self.loops.push()?;
            (open.place, open.cursor, open.syncs) = (tail, self.cursor, syncs);
            registers.save(&mut open.registers);
            return Ok(Round::Again { syncs });
        };
        if !registers.merge_into(&mut open.registers) {
            return Ok(Round::Covered);
        }
        registers.restore(&open.registers);
        self.cursor = open.cursor;
        let syncs = open.syncs;
        for fork in self.forks.all() {
            fork.cursor = fork.cursor.min(syncs);
        }
        Ok(Round::Again { syncs })
    }

    /// Drops every other path. Call this when the stream is known to have taken the current one.
    pub(super) fn commit(&mut self, registers: &mut RegisterFile) {
        (self.forks.len, self.loops.len) = (0, 0);
        registers.close_journal();
    }

    #[inline(always)]
    fn tidy(&self, registers: &mut RegisterFile) {
        if !self.is_conditional() {
            registers.close_journal();
        }
    }
}
