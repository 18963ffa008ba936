// SPDX-License-Identifier: GPL-2.0

//! Random commands on many queues, compared with a model after every step. `SEED` picks the run.

mod model;

use fastrand::Rng;
use guest_support::kbase::abi::{self, Operation};
use guest_support::kbase::{Queue, Status, SyncFile};
use guest_support::kcpu::{limit_descriptors, outcome, Client, BAD_ADDRESS};
use guest_support::{debugfs, kbase};
use model::{Command, Model, MEMORY_BYTES};
use std::collections::BTreeMap;

const COMMANDS: usize = 100_000;
const GROUPS: usize = 8;
const QUEUES_IN_GROUP: usize = 8;
/// A model address that stands for one outside event memory.
const OUTSIDE: u64 = 1 << 20;

/// Queues that share objects and fences.
///
/// Workers resume fence waits in no fixed order, so a group has one pending at most.
struct Group<'a> {
    client: &'a Client,
    /// Where its objects start in the client's memory.
    base: usize,
    queues: Vec<Queue>,
    model: Model,
    /// The fences that are pending, and the latest that are not.
    fences: BTreeMap<usize, SyncFile>,
    /// The fence that follows the pending fence wait.
    behind_fence_wait: Option<usize>,
    tally: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    accepted: usize,
    blocked: usize,
    refused: usize,
    resumed: usize,
    signalled: usize,
    cancelled: usize,
}

impl Group<'_> {
    fn object(&self, rng: &mut Rng, data_type: u8) -> Operation {
        let size = 8 << data_type;
        let inside = (rng.usize(..MEMORY_BYTES / size) * size) as u64;
        Operation {
            addr: if rng.usize(..150) == 0 {
                OUTSIDE
            } else {
                inside
            },
            operation: if rng.usize(..150) == 0 {
                2
            } else {
                rng.u8(..2)
            },
            data_type,
            ..Operation::default()
        }
    }

    fn objects(&self, rng: &mut Rng, is_plain: bool) -> Vec<Operation> {
        let most = *rng.choice(&[1, 1, 1, 1, 1, 3, 3, 32]).unwrap();
        let count = rng.usize(1..=most);
        let object = |_| {
            let data_type = if is_plain { abi::U32 } else { rng.u8(..2) };
            self.object(rng, data_type)
        };
        (0..count).map(object).collect()
    }

    fn real(&self, objects: &[Operation]) -> Vec<Operation> {
        let start = self.client.memory.address() + self.base as u64;
        let translate = |object: &Operation| Operation {
            addr: if object.addr == OUTSIDE {
                BAD_ADDRESS
            } else {
                start + object.addr
            },
            ..*object
        };
        objects.iter().map(translate).collect()
    }

    /// Gives the model the command that a queue answered with `result`.
    fn mirror(&mut self, queue: usize, command: Command, result: std::io::Result<()>) {
        if self.model.enqueue(queue, command) {
            result.unwrap();
            self.tally.accepted += 1;
            self.tally.blocked += usize::from(!self.model.queues[queue].commands.is_empty());
        } else {
            assert_eq!(guest_support::kcpu::errno(result), libc::EBUSY);
            self.tally.refused += 1;
        }
    }

    fn wait(&mut self, rng: &mut Rng, queue: usize) {
        let is_plain = rng.bool();
        let mut objects = self.objects(rng, is_plain);
        for object in &mut objects {
            // Close to the present value, so that most waits are met sooner or later.
            let value = self.model.value(object).unwrap_or(0);
            let margin = rng.u64(..8);
            object.operation = if is_plain { abi::GT } else { object.operation };
            object.val = match object.operation {
                abi::GT => value.saturating_sub(margin).min(6),
                _ => value.saturating_add(margin).saturating_sub(1),
            };
        }
        let inherit_err_flags = rng.u32(..);
        let real = self.real(&objects);
        let result = if is_plain {
            let plain = |object: &Operation| [object.addr, object.val];
            let waits: Vec<_> = real.iter().map(plain).collect();
            let command = abi::Command::new(abi::CQS_WAIT, &waits);
            self.queues[queue].enqueue(&abi::Command {
                inherit_err_flags,
                ..command
            })
        } else {
            self.queues[queue].wait(&real, inherit_err_flags)
        };
        let inherits = (0..32).map(|bit| inherit_err_flags & (1 << bit) != 0);
        self.mirror(
            queue,
            Command::Wait(objects.into_iter().zip(inherits).collect()),
            result,
        );
    }

    fn set(&mut self, rng: &mut Rng, queue: usize) {
        let is_plain = rng.bool();
        let mut objects = self.objects(rng, is_plain);
        for object in &mut objects {
            object.val = if rng.usize(..20) == 0 {
                rng.u64(..)
            } else {
                rng.u64(..10)
            };
            if is_plain {
                (object.operation, object.val) = (abi::ADD, 1);
            }
        }
        let real = self.real(&objects);
        let result = if is_plain {
            let addresses: Vec<_> = real.iter().map(|object| object.addr).collect();
            self.queues[queue].enqueue(&abi::Command::new(abi::CQS_SET, &addresses))
        } else {
            self.queues[queue].set(&real)
        };
        self.mirror(queue, Command::Set(objects), result);
    }

    fn fence_signal(&mut self, queue: usize) -> usize {
        let index = self.model.fences.len();
        self.model.fences.push(Status::Pending);
        let result = self.queues[queue].fence_signal();
        let result = result.map(|fence| drop(self.fences.insert(index, fence)));
        self.mirror(queue, Command::FenceSignal(index), result);
        index
    }

    fn fence_wait(&mut self, rng: &mut Rng, queue: usize) {
        let has_room = self.model.queues[queue].commands.len() < 255;
        let Some((&index, fence)) = self.fences.iter().nth(rng.usize(..=self.fences.len())) else {
            return;
        };
        let is_pending = self.model.fences[index] == Status::Pending;
        if is_pending && (self.behind_fence_wait.is_some() || !has_room) {
            return;
        }
        let result = self.queues[queue].fence_wait(fence);
        self.mirror(queue, Command::FenceWait(index), result);
        if is_pending {
            self.behind_fence_wait = Some(self.fence_signal(queue));
        }
    }

    fn store(&mut self, rng: &mut Rng) {
        let (offset, value) = (rng.usize(..MEMORY_BYTES / 8) * 8, rng.u64(..10));
        self.client.store(
            self.client.memory.object_at(self.base + offset, abi::U32),
            value,
        );
        self.model.store(offset, 4, value);
        self.model.settle();
    }

    fn step(&mut self, rng: &mut Rng) {
        let queue = rng.usize(..QUEUES_IN_GROUP);
        match rng.usize(..1000) {
            0..250 => self.wait(rng, queue),
            250..600 => self.set(rng, queue),
            600..700 => _ = self.fence_signal(queue),
            700..800 => self.fence_wait(rng, queue),
            800..900 => {
                let result = self.queues[queue].error_barrier();
                self.mirror(queue, Command::ErrorBarrier, result);
            }
            900..995 => self.store(rng),
            _ => self.replace(queue),
        }
        self.compare();
    }

    fn replace(&mut self, queue: usize) {
        drop(self.queues.remove(queue));
        self.queues.insert(queue, self.client.queue());
        self.model.replace(queue);
    }

    fn compare(&mut self) {
        let results = &self.model.fences;
        if let Some(index) = self
            .behind_fence_wait
            .take_if(|index| results[*index] != Status::Pending)
        {
            assert_eq!(outcome(&self.fences[&index]), results[index]);
            // Waits for the context's lock, which the worker holds until all queues have settled.
            self.client
                .context
                .free(64 * kbase::page_size() as u64)
                .unwrap_err();
            self.tally.resumed += 1;
        }
        for (offset, expected) in (self.base..).step_by(8).zip(self.model.memory.chunks(8)) {
            let object = self.client.memory.object_at(offset, abi::U32);
            let found = object.value() | (u64::from(object.error()) << 32);
            assert_eq!(found.to_le_bytes(), expected, "at offset {offset}");
        }

        let newest = results.len().saturating_sub(4);
        self.fences.retain(|&index, fence| {
            if results[index] == Status::Pending || index >= newest {
                return true;
            }
            assert_eq!(fence.status(), results[index], "fence {index}");
            self.tally.signalled += usize::from(results[index] == Status::Signalled);
            self.tally.cancelled += usize::from(results[index] != Status::Signalled);
            false
        });
    }

    fn compare_all_fences(&self) {
        for (&index, fence) in &self.fences {
            assert_eq!(fence.status(), self.model.fences[index], "fence {index}");
        }
    }
}

#[test]
fn values_and_fences_match_the_model() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut rng = Rng::with_seed(seed);
    limit_descriptors(20_000);
    debugfs::write("fence_signal_timeout_enable", 0);
    let client = Client::open();
    let mut groups: [_; GROUPS] = std::array::from_fn(|index| Group {
        client: &client,
        base: index * MEMORY_BYTES,
        queues: (0..QUEUES_IN_GROUP).map(|_| client.queue()).collect(),
        model: Model::new(QUEUES_IN_GROUP),
        fences: BTreeMap::new(),
        behind_fence_wait: None,
        tally: Tally::default(),
    });

    while groups
        .iter()
        .map(|group| group.tally.accepted)
        .sum::<usize>()
        < COMMANDS
    {
        let group = &mut groups[rng.usize(..GROUPS)];
        group.step(&mut rng);
        if rng.usize(..200) == 0 {
            group.compare_all_fences();
        }
    }
    for group in &mut groups {
        for queue in 0..QUEUES_IN_GROUP {
            group.replace(queue);
            group.compare();
        }
        group.compare_all_fences();
        let tally = group.tally;
        println!("{tally:?}");
        let reached = [
            tally.blocked,
            tally.resumed,
            tally.signalled,
            tally.cancelled,
        ];
        assert!(
            reached.iter().all(|&count| count >= 10),
            "a dull run: {tally:?}"
        );
    }
    assert!(client.dump().is_empty());
}
