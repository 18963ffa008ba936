// SPDX-License-Identifier: GPL-2.0

//! A group whose queues run on the executor, and the walk's view of it.

use csf_core::capture::input::{self, BlockedWait, Completion, Evidence, QueueInput, Ring, Start};
use csf_core::capture::isa::Architecture;
use csf_core::capture::page_table::{Caching, GpuMemory, Unreadable};
use csf_core::snapshot::{self, Action, Operation, SyncAccess, SyncOp};
use csf_core::walk::{self, Budget, Walked};
use gpu_stream::{Assembler, Condition, Memory, Pace, SparseMemory, Stop, Stream, Width};

pub(crate) use gpu_stream::Condition::Greater;
pub(crate) use gpu_stream::Defer;
pub(crate) use gpu_stream::Width::{Bits32, Bits64};

/// Sync objects, which start at 0.
pub(crate) const A: u64 = 0xa000;
pub(crate) const B: u64 = 0xb000;
pub(crate) const C: u64 = 0xc000;
/// A page for other data.
pub(crate) const DATA: u64 = 0xd000;
/// The object that counts the jobs of queue 0.
pub(crate) const DONE: u64 = 0xf000;
/// The ring of queue 0.
pub(crate) const RING: u64 = 0x8000_0000_0000;
pub(crate) const RING_SIZE: u32 = 4096;

/// The line of the addition that ends each job of queue 0.
pub(crate) const JOB_END: &str = "P add64 f000 1";

/// What an observer learns of a blocked queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seen {
    Nothing,
    Recorded,
    PointerAtWait,
    PointerAfterWait,
}

pub(crate) const EVERY_EVIDENCE: [Seen; 3] =
    [Seen::Recorded, Seen::PointerAtWait, Seen::PointerAfterWait];

#[derive(Clone, Default)]
pub(crate) struct Space {
    pub(crate) memory: SparseMemory,
    pub(crate) cached: bool,
    pub(crate) reads: u32,
}

impl GpuMemory for Space {
    fn read_together(&mut self, work: &mut dyn FnMut(&mut dyn GpuMemory)) {
        work(self);
    }

    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<Caching, Unreadable> {
        assert!(buffer.len() <= 4096, "a read holds Panthor's locks");
        self.reads += 1;
        for (offset, bytes) in (0..).step_by(4).zip(buffer.chunks_mut(4)) {
            let word = self.memory.read32(address.wrapping_add(offset));
            bytes.copy_from_slice(&word.map_err(|_| Unreadable)?.to_le_bytes());
        }
        Ok([Caching::Uncached, Caching::Cached][usize::from(self.cached)])
    }
}

#[derive(Clone)]
pub(crate) struct Queue {
    pub(crate) stream: Stream,
    pub(crate) stop: Stop,
    pub(crate) completion: u64,
    /// Where the first job starts, and where each ends.
    bounds: Vec<u64>,
}

#[derive(Clone)]
pub(crate) struct Gpu {
    pub(crate) architecture: u8,
    pub(crate) space: Space,
    pub(crate) queues: Vec<Queue>,
    pub(crate) pace: Pace,
    next_buffer: u64,
}

/// A budget that only the bounds on each queue limit.
pub(crate) fn plenty() -> Budget<'static> {
    Budget::new(u32::MAX, u32::MAX)
}

/// Assembles a stream.
pub(crate) fn code(write: impl FnOnce(&mut Assembler) -> &mut Assembler) -> Assembler {
    let mut code = Assembler::new();
    write(&mut code);
    code
}

impl Gpu {
    pub(crate) fn new(architecture: u8, queues: u64) -> Self {
        let mut space = Space::default();
        space.memory.map(A, DONE + 4096 - A);
        let queues = (0..queues).map(|index| {
            let ring = RING + index * 0x1_0000;
            space.memory.map(ring, RING_SIZE.into());
            Queue {
                stream: Stream::new(architecture, ring, RING_SIZE.into(), 0),
                stop: Stop::Empty,
                completion: DONE + 16 * index,
                bounds: vec![0],
            }
        });
        Self {
            architecture,
            queues: queues.collect(),
            space,
            pace: Pace::Lazy,
            next_buffer: 0x7f_0000_0000,
        }
    }

    /// One queue of architecture 10.
    pub(crate) fn single() -> Self {
        Self::new(10, 1)
    }

    /// One queue that has run `job` as far as it goes.
    pub(crate) fn running(job: impl FnOnce(&mut Assembler) -> &mut Assembler) -> Self {
        let mut gpu = Self::single();
        gpu.submit(0, &code(job)).run();
        gpu
    }

    /// One queue whose ring starts at byte count `extract`.
    pub(crate) fn starting_at(extract: u64) -> Self {
        let mut gpu = Self::single();
        gpu.queues[0].stream = Stream::new(10, RING, RING_SIZE.into(), extract);
        gpu.queues[0].bounds = vec![extract];
        gpu
    }

    /// Returns where [`Self::buffer`] puts the next buffer.
    pub(crate) fn next_buffer(&self) -> u64 {
        self.next_buffer
    }

    pub(crate) fn buffer(&mut self, code: &Assembler) -> u64 {
        let address = self.next_buffer;
        self.space.memory.put(address, code.words());
        self.next_buffer += u64::from(code.size());
        address
    }

    pub(crate) fn store(&mut self, address: u64, value: u64) {
        self.space.memory.put(address, &[value]);
    }

    /// Submits `code` as Panthor does.
    pub(crate) fn submit(&mut self, queue: usize, job: &Assembler) -> &mut Self {
        let (buffer, completion) = (self.buffer(job), self.queues[queue].completion);
        let wrapper = code(|c| c.panthor_job(self.architecture, buffer, job.size(), completion));
        self.write_ring(queue, &wrapper)
    }

    /// Puts `code` on the ring as it is, as one job.
    pub(crate) fn write_ring(&mut self, queue: usize, code: &Assembler) -> &mut Self {
        let Queue { stream, bounds, .. } = &mut self.queues[queue];
        for &word in code.words() {
            let address = stream.ring_base() + stream.insert() % u64::from(RING_SIZE);
            self.space.memory.put(address, &[word]);
            stream.set_insert(stream.insert() + 8);
        }
        bounds.push(stream.insert());
        self
    }

    /// Runs the queues until none moves.
    pub(crate) fn run(&mut self) -> &mut Self {
        let steps = |gpu: &Self| gpu.queues.iter().map(|q| q.stream.steps()).sum::<u64>();
        loop {
            let before = steps(self);
            for queue in &mut self.queues {
                queue.stop = (queue.stream).run(&mut self.space.memory, self.pace, 10_000_000);
                assert!(
                    matches!(queue.stop, Stop::Empty | Stop::Sync(_)),
                    "{:?}",
                    queue.stop
                );
            }
            if steps(self) == before {
                return self;
            }
        }
    }

    /// Meets the wait that blocks `queue`, as the CPU would. Returns whether that can be done.
    pub(crate) fn release(&mut self, queue: usize) -> bool {
        let Some(wait) = self.queues[queue].blocked_wait() else {
            return false;
        };
        let value = wait.value.wrapping_add((wait.op == SyncOp::WaitGt).into());
        let memory = &mut self.space.memory;
        match wait.width {
            snapshot::Width::Bits32 => memory.write32(wait.address, value as u32).unwrap(),
            snapshot::Width::Bits64 => memory.write64(wait.address, value).unwrap(),
        }
        wait.op != SyncOp::WaitGt || wait.value != wait.width.max_value()
    }

    /// Shows `work` the group as an observer sees it, after `adjust` has changed each queue.
    pub(crate) fn observe<'a, T>(
        &'a self,
        seen: Seen,
        adjust: impl Fn(&mut QueueInput<'a>),
        work: impl FnOnce(&input::Group<'_>) -> T,
    ) -> T {
        let inputs = (0..).zip(&self.queues).map(|(index, queue)| {
            let mut input = queue.input(index, seen, &self.space);
            adjust(&mut input);
            input
        });
        work(&input::Group {
            architecture: Architecture::new(self.architecture).unwrap(),
            queues: &inputs.collect::<Vec<_>>(),
            caches_clean: seen == Seen::Recorded,
            is_still: true,
        })
    }

    /// Walks every queue, letting `adjust` change what the walk is told. Also counts the reads.
    pub(crate) fn walk_with<'a>(
        &'a self,
        seen: Seen,
        budget: &mut Budget<'_>,
        adjust: impl Fn(&mut QueueInput<'a>),
    ) -> (Vec<Walked>, u32) {
        let mut space = self.space.clone();
        let walked = self.observe(seen, adjust, |group| {
            walk::walk_group(&mut space, group, budget).unwrap()
        });
        (walked.into_items().collect(), space.reads)
    }

    /// Walks every queue, and also returns the steps that this took.
    pub(crate) fn walk_counting(&self, seen: Seen) -> (Vec<Walked>, u32) {
        let mut budget = plenty();
        let (walked, _) = self.walk_with(seen, &mut budget, |_| {});
        (walked, u32::MAX - budget.remaining())
    }

    pub(crate) fn walk_all(&self, seen: Seen) -> Vec<Walked> {
        self.walk_with(seen, &mut plenty(), |_| {}).0
    }

    /// Walks queue 0.
    pub(crate) fn walk(&self, seen: Seen) -> Walked {
        self.walk_all(seen).remove(0)
    }

    /// Walks queue 0, letting `adjust` change what the walk is told.
    pub(crate) fn walk_told<'a>(
        &'a self,
        seen: Seen,
        adjust: impl Fn(&mut QueueInput<'a>),
    ) -> Walked {
        self.walk_with(seen, &mut plenty(), adjust).0.remove(0)
    }

    /// Checks that queue 0 is located and gives `expected`, whatever the kind of evidence.
    #[track_caller]
    pub(crate) fn assert_lists(&self, expected: &[&str]) {
        for seen in EVERY_EVIDENCE {
            let walked = self.walk(seen);
            assert_eq!(lines(&walked), expected, "{seen:?}");
            assert!(walked.position_known, "{seen:?}");
        }
    }
}

impl Queue {
    pub(crate) fn blocked_wait(&self) -> Option<BlockedWait> {
        let Stop::Sync(wait) = self.stop else {
            return None;
        };
        let (op, width) = form(&wait);
        Some(BlockedWait {
            address: wait.object,
            value: wait.value,
            op,
            width,
        })
    }

    fn input(&self, index: u8, seen: Seen, space: &Space) -> QueueInput<'_> {
        let stream = &self.stream;
        let ring = Ring {
            address: stream.ring_base(),
            size: RING_SIZE,
            insert: stream.insert(),
        };
        let started = self.bounds.partition_point(|&at| at <= stream.extract());
        let status = |wait, step| Evidence::Status {
            command_pointer: match stream.depth() {
                0 => ring.address + (stream.extract() + step) % u64::from(RING_SIZE),
                _ => stream.pc() + step,
            },
            wait,
            scoreboards: stream.busy_slots(),
        };
        let evidence = match (self.blocked_wait(), seen) {
            (None, _) | (_, Seen::Nothing) => Evidence::None,
            (Some(wait), Seen::PointerAtWait) => status(wait, 0),
            (Some(wait), Seen::PointerAfterWait) => status(wait, 8),
            (Some(mut wait), Seen::Recorded) => {
                if wait.op != SyncOp::WaitGt {
                    wait.op = SyncOp::WaitLe;
                }
                let deferred_done = stream.busy_slots() == 0;
                Evidence::Recorded {
                    wait,
                    deferred_done,
                }
            }
        };
        QueueInput {
            evidence,
            job_ends: &self.bounds[started..],
            completion: Some(Completion {
                address: self.completion,
                count: space.memory.read64(self.completion).unwrap(),
            }),
            ..QueueInput::new(index, ring, Start::Job(self.bounds[started - 1]))
        }
    }
}

/// Names an executed operation in the snapshot's terms.
pub(crate) fn form(operation: &gpu_stream::Operation) -> (SyncOp, snapshot::Width) {
    let op = match operation.action {
        gpu_stream::Action::Set => SyncOp::Set,
        gpu_stream::Action::Add => SyncOp::Add,
        gpu_stream::Action::Wait(Condition::Greater) => SyncOp::WaitGt,
        gpu_stream::Action::Wait(Condition::GreaterOrEqual) => SyncOp::WaitGe,
        gpu_stream::Action::Wait(_) => SyncOp::WaitLe,
    };
    match operation.width {
        Width::Bits32 => (op, snapshot::Width::Bits32),
        Width::Bits64 => (op, snapshot::Width::Bits64),
    }
}

pub(crate) fn access(operation: &Operation) -> SyncAccess {
    match &operation.action {
        Action::Sync(access) => *access,
        other => panic!("a GPU queue gave {other:?}"),
    }
}

/// Abbreviates an operation, as in `S gt32 a000 0`.
pub(crate) fn line(operation: &Operation) -> String {
    let access = access(operation);
    let number = |value: Option<u64>| value.map_or("?".into(), |value| format!("{value:x}"));
    let word = |shown, word| if shown { word } else { "" };
    format!(
        "{} {}{} {} {}{}{}",
        if operation.started { "S" } else { "P" },
        format!("{:?}", access.op)
            .replace("Wait", "")
            .to_lowercase(),
        access.width.bits(),
        number(access.address),
        number(access.argument),
        word(operation.conditional, " conditional"),
        word(access.inferred, " inferred"),
    )
}

/// Abbreviates a queue's operations, and the reason why they are cut.
pub(crate) fn lines(walked: &Walked) -> Vec<String> {
    let cut = walked.truncated.map(|reason| reason.to_string());
    walked.operations.iter().map(line).chain(cut).collect()
}
