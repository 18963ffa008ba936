// SPDX-License-Identifier: GPL-2.0

//! Small random sets of queues, and their execution in every order.

use csf_core::snapshot::{Action, AddressSpace, Fence, FenceStatus, Health, Snapshot, SyncOp};
use fastrand::Rng;
use host_tests::links::{point, sharing, thread, waiting};
use host_tests::*;
use std::collections::HashSet;

const OBJECTS: usize = 3;
pub(crate) const FENCES: usize = 2;

/// The ways to the one page that holds the objects.
const MAPPINGS: [(AddressSpace, u64); 4] = [
    (AddressSpace::Gpu(1), A),
    (AddressSpace::Gpu(1), B),
    (AddressSpace::Gpu(2), B),
    (AddressSpace::Gpu(2), C),
];

/// A page of each address space's own, at an address where the other has the objects.
const PRIVATE: [(AddressSpace, u64); 2] = [(AddressSpace::Gpu(1), C), (AddressSpace::Gpu(2), A)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Op {
    Sync(SyncOp, usize, u32),
    /// An add at an object's offset in a private page, which ends no wait.
    Stray(usize),
    WaitFence(usize),
    Signal(usize),
}

/// The objects, the fences, and a cell for all that strays.
pub(crate) type Memory = [u32; OBJECTS + FENCES + 1];

impl Op {
    /// Returns the place in [`Memory`] that it waits on or writes.
    pub(crate) fn cell(self) -> usize {
        match self {
            Self::Sync(_, object, _) => object,
            Self::WaitFence(fence) | Self::Signal(fence) => OBJECTS + fence,
            Self::Stray(_) => OBJECTS + FENCES,
        }
    }

    pub(crate) fn is_wait(self) -> bool {
        match self {
            Self::Sync(op, ..) => op.is_wait(),
            other => matches!(other, Self::WaitFence(_)),
        }
    }

    /// Returns the memory after it, unless it blocks.
    pub(crate) fn run(self, mut memory: Memory) -> Option<Memory> {
        let value = memory[self.cell()];
        memory[self.cell()] = match self {
            Self::Sync(SyncOp::WaitGt, _, bound) => (value > bound).then_some(value)?,
            Self::Sync(SyncOp::WaitGe, _, bound) => (value >= bound).then_some(value)?,
            Self::Sync(SyncOp::WaitLe, _, bound) => (value <= bound).then_some(value)?,
            Self::Sync(SyncOp::Set, _, argument) => argument,
            Self::Sync(_, _, argument) => value.wrapping_add(argument),
            Self::WaitFence(_) => (value == 1).then_some(value)?,
            Self::Signal(_) => 1,
            Self::Stray(_) => 0,
        };
        Some(memory)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Program {
    pub(crate) ops: Vec<Op>,
    /// An update in flight, which can land at any time.
    pub(crate) deferred: Option<Op>,
    pub(crate) faulted: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct World {
    pub(crate) programs: Vec<Program>,
    pub(crate) memory: Memory,
}

/// Whether the values of a world can only rise.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Values {
    Rising,
    Any,
}

fn random_update(rng: &mut Rng, values: Values) -> Op {
    let object = rng.usize(..OBJECTS);
    match (values, rng.u8(..8)) {
        (Values::Any, 0..4) => Op::Sync(SyncOp::Set, object, rng.u32(..4)),
        (Values::Any, 4) => Op::Sync(SyncOp::Add, object, u32::MAX),
        _ => Op::Sync(SyncOp::Add, object, rng.u32(..3)),
    }
}

fn random_op(rng: &mut Rng, values: Values) -> Op {
    let (object, bound) = (rng.usize(..OBJECTS), rng.u32(..3));
    match rng.u8(..14) {
        0..3 => Op::Sync(SyncOp::WaitGt, object, bound),
        3 => Op::Sync(SyncOp::WaitGe, object, bound),
        4 if values == Values::Any => Op::Sync(SyncOp::WaitLe, object, bound),
        5 => Op::WaitFence(rng.usize(..FENCES)),
        6 | 7 => Op::Signal(rng.usize(..FENCES)),
        _ => random_update(rng, values),
    }
}

impl World {
    pub(crate) fn random(rng: &mut Rng, values: Values) -> Self {
        let program = |rng: &mut Rng| {
            let mut ops: Vec<_> = (0..rng.u8(1..=4)).map(|_| random_op(rng, values)).collect();
            if rng.u8(..4) == 0 {
                ops.insert(rng.usize(..=ops.len()), Op::Stray(rng.usize(..OBJECTS)));
            }
            let has_deferred = ops[0].is_wait() && rng.u8(..8) == 0;
            Program {
                deferred: has_deferred.then(|| random_update(rng, values)),
                faulted: rng.u8(..12) == 0,
                ops,
            }
        };
        let mut memory = Memory::default();
        memory[..OBJECTS].fill_with(|| rng.u32(..4) / 3);
        Self {
            programs: (0..rng.u8(1..=4)).map(|_| program(rng)).collect(),
            memory,
        }
    }

    /// Returns each world that one step can lead to.
    fn successors(&self) -> Vec<Self> {
        let mut next = Vec::new();
        for (index, program) in self.programs.iter().enumerate() {
            if program.faulted {
                continue;
            }
            if let Some(memory) = program.ops.first().and_then(|op| op.run(self.memory)) {
                let mut programs = self.programs.clone();
                programs[index].ops.remove(0);
                next.push(Self { programs, memory });
            }
            if let Some(memory) = program.deferred.and_then(|op| op.run(self.memory)) {
                let mut programs = self.programs.clone();
                programs[index].deferred = None;
                next.push(Self { programs, memory });
            }
        }
        next
    }

    /// Tells for each queue whether some order of execution finishes it.
    pub(crate) fn can_finish(&self) -> Vec<bool> {
        let is_done = |it: &Program| it.ops.is_empty() && it.deferred.is_none();
        let reachable = self.reachable();
        let finishes = |queue: usize| reachable.iter().any(|it| is_done(&it.programs[queue]));
        (0..self.programs.len()).map(finishes).collect()
    }

    /// Tells whether some order of execution signals `fence`.
    pub(crate) fn can_signal(&self, fence: usize) -> bool {
        (self.reachable().iter()).any(|world| world.memory[OBJECTS + fence] == 1)
    }

    fn reachable(&self) -> Vec<Self> {
        let (mut seen, mut pending, mut all) = (HashSet::new(), vec![self.clone()], Vec::new());
        while let Some(world) = pending.pop() {
            let left = world.programs.iter();
            let left: Vec<_> = left.map(|p| (p.ops.len(), p.deferred.is_some())).collect();
            if seen.insert((left, world.memory)) {
                pending.extend(world.successors());
                all.push(world);
            }
        }
        all
    }

    /// Runs it in a random order until nothing can move.
    pub(crate) fn run_to_rest(mut self, rng: &mut Rng) -> Self {
        while let Some(next) = rng.choice(self.successors()) {
            self = next;
        }
        self
    }

    /// Returns what the module would see. Queue `n` is alone in group `n`. The queues are in two address
    /// spaces, each of which maps the objects twice. A thread waits for each pending fence, and one for
    /// a point that nobody submits.
    pub(crate) fn snapshot(&self) -> Snapshot {
        let fence = |number: usize| Fence {
            status: match self.memory[OBJECTS + number] {
                0 => FenceStatus::Pending,
                _ => FenceStatus::Signalled,
            },
            ..fence("some", number as u64)
        };
        let add = |queue: Builder, (op, started)| match op {
            Op::Sync(op, object, argument) => {
                let pages = MAPPINGS.iter().filter(|it| it.0 == queue.0.space);
                let page = pages
                    .cycle()
                    .nth(queue.0.operations.len() + object)
                    .unwrap()
                    .1;
                let access = narrow(access(op, page + 0x10 * object as u64, argument.into()));
                queue.operation(started, false, Action::Sync(access))
            }
            Op::Stray(object) => {
                let page = PRIVATE.iter().find(|it| it.0 == queue.0.space).unwrap().1;
                let access = narrow(access(SyncOp::Add, page + 0x10 * object as u64, 3));
                queue.operation(started, false, Action::Sync(access))
            }
            Op::WaitFence(number) => queue
                .wait_fence(fence(number))
                .with(|queue| queue.operations.last_mut().unwrap().started = started),
            Op::Signal(number) => queue.signal(fence(number)),
        };
        let queues = (0..).zip(&self.programs).map(|(group, program)| {
            let ops = (0..).zip(&program.ops);
            let ops = ops.map(|(at, &op)| (op, at == 0 && op.is_wait()));
            let deferred = program.deferred.map(|op| (op, true));
            let queue = deferred
                .into_iter()
                .chain(ops)
                .fold(gpu(group, 0).of(1 + group % 2), add);
            let blocked = program
                .ops
                .first()
                .and_then(|op| op.run(self.memory))
                .is_none();
            match program.faulted {
                true => queue.health(Health::Faulted { exception: None }),
                false if blocked && deferred.is_none() => queue,
                false => queue.moving(),
            }
        });
        let values = |page: u64| {
            (0..OBJECTS).map(move |it| (page + 0x10 * it as u64, self.memory[it].into()))
        };
        let memory: Vec<_> = MAPPINGS.iter().flat_map(|it| values(it.1)).collect();
        let pending = (0..FENCES).filter(|&number| self.memory[OBJECTS + number] == 0);
        let threads = pending.map(|number| thread(1, number as u32, &[fence(number)], &[]));
        let threads = threads.chain([thread(1, FENCES as u32, &[], &[point(0, 1, &[])])]);
        let buffers = [&MAPPINGS[..], &PRIVATE[..1], &PRIVATE[1..]];
        waiting(sharing(holding(&memory, queues), &buffers), threads)
    }
}
