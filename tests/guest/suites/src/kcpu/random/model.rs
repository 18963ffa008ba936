// SPDX-License-Identifier: GPL-2.0

//! A plain model of some queues and the memory that they share.

use guest_support::kbase::abi::{self, Operation};
use guest_support::kbase::Status;
use std::collections::VecDeque;

pub(crate) const MEMORY_BYTES: usize = 96;

/// Addresses are offsets in the model's memory, and fences are indices in its list.
#[derive(Clone, Debug)]
pub(crate) enum Command {
    FenceSignal(usize),
    FenceWait(usize),
    /// Each object, and whether its error is inherited.
    Wait(VecDeque<(Operation, bool)>),
    Set(Vec<Operation>),
    ErrorBarrier,
}

#[derive(Default)]
pub(crate) struct Queue {
    pub(crate) commands: VecDeque<Command>,
    has_error: bool,
    /// It has found a fence pending, so a worker will resume it, after all other queues have run.
    parked: bool,
}

pub(crate) struct Model {
    pub(crate) memory: [u8; MEMORY_BYTES],
    pub(crate) queues: Vec<Queue>,
    pub(crate) fences: Vec<Status>,
}

fn width(operation: &Operation) -> usize {
    4 << operation.data_type
}

impl Model {
    pub(crate) fn new(queues: usize) -> Self {
        Self {
            memory: [0; MEMORY_BYTES],
            queues: (0..queues).map(|_| Queue::default()).collect(),
            fences: Vec::new(),
        }
    }

    fn load(&self, offset: usize, size: usize) -> Option<u64> {
        let bytes = self.memory.get(offset..offset + size)?;
        Some(
            bytes
                .iter()
                .rfold(0, |value, &byte| (value << 8) | u64::from(byte)),
        )
    }

    pub(crate) fn value(&self, operation: &Operation) -> Option<u64> {
        self.load(operation.addr as usize, width(operation))
    }

    pub(crate) fn store(&mut self, offset: usize, size: usize, value: u64) {
        self.memory[offset..offset + size].copy_from_slice(&value.to_le_bytes()[..size]);
    }

    /// Returns false if the queue is full.
    pub(crate) fn enqueue(&mut self, queue: usize, command: Command) -> bool {
        if self.queues[queue].commands.len() == 256 {
            return false;
        }
        self.queues[queue].commands.push_back(command);
        self.run(queue);
        self.settle();
        true
    }

    /// Deletes a queue and makes a new one in its place.
    pub(crate) fn replace(&mut self, index: usize) {
        let mut queue = std::mem::take(&mut self.queues[index]);
        let mut result = Status::Signalled;
        for mut command in queue.commands {
            let is_met = match command {
                Command::FenceWait(fence) => self.fences[fence] != Status::Pending,
                _ => self.execute(&mut command, &mut queue.has_error, result),
            };
            if !is_met {
                result = Status::Failed(libc::ECANCELED);
            }
        }
        self.settle();
    }

    /// Runs the lowest queue that can move, until none can.
    pub(crate) fn settle(&mut self) {
        let count = self.queues.len();
        while (0..count).any(|queue| !self.queues[queue].parked && self.run(queue))
            || (0..count).any(|queue| self.run(queue))
        {}
    }

    /// Runs a queue until it blocks, and tells whether it completed anything.
    fn run(&mut self, index: usize) -> bool {
        let mut queue = std::mem::take(&mut self.queues[index]);
        let before = queue.commands.len();
        while let Some(command) = queue.commands.front_mut() {
            if !self.execute(command, &mut queue.has_error, Status::Signalled) {
                break;
            }
            queue.commands.pop_front();
        }
        queue.parked = matches!(queue.commands.front(), Some(Command::FenceWait(_)));
        let moved = queue.commands.len() < before;
        self.queues[index] = queue;
        moved
    }

    /// Tells whether the command has completed.
    fn execute(&mut self, command: &mut Command, has_error: &mut bool, result: Status) -> bool {
        match command {
            Command::FenceSignal(fence) => self.fences[*fence] = result,
            Command::FenceWait(fence) => match self.fences[*fence] {
                Status::Pending => return false,
                status => *has_error |= status != Status::Signalled,
            },
            Command::Wait(objects) => return self.wait(objects, has_error),
            Command::Set(objects) => objects
                .iter()
                .for_each(|object| self.set(object, has_error)),
            Command::ErrorBarrier => *has_error = false,
        }
        true
    }

    fn wait(&self, objects: &mut VecDeque<(Operation, bool)>, has_error: &mut bool) -> bool {
        while let Some((object, inherits)) = objects.front() {
            let is_met = match (object.operation, self.value(object)) {
                (abi::LE, Some(value)) => value <= object.val,
                (abi::GT, Some(value)) => value > object.val,
                _ => {
                    *has_error = true;
                    return true;
                }
            };
            if !is_met {
                return false;
            }
            *has_error |=
                *inherits && self.load(object.addr as usize + width(object), 4) != Some(0);
            objects.pop_front();
        }
        true
    }

    fn set(&mut self, object: &Operation, has_error: &mut bool) {
        let Some(old) = self.value(object) else {
            *has_error = true;
            return;
        };
        let new = match object.operation {
            abi::ADD => old.wrapping_add(object.val),
            abi::SET => object.val,
            _ => {
                *has_error = true;
                old
            }
        };
        let (offset, size) = (object.addr as usize, width(object));
        self.store(offset, size, new);
        self.store(offset + size, 4, (*has_error).into());
    }
}
