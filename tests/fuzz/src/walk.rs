// SPDX-License-Identifier: GPL-2.0

//! Arbitrary instructions: the walk must keep its bounds, and foresee what the executor does.
//!
//! The input is a [`Header`] and then instruction words, which are cut into three buffers.

use csf_core::capture::input::*;
use csf_core::capture::isa::Architecture;
use csf_core::capture::page_table::{Caching, GpuMemory, Unreadable};
use csf_core::snapshot::incident::QueueDetails;
use csf_core::snapshot::work::WorkKind;
use csf_core::snapshot::{self, Action, SyncOp};
use csf_core::walk::*;
use gpu_stream::{
    Assembler, Condition, Defer, Memory, Operation, Pace, RunKind, Stop, Stream, Unmapped, Width,
};

/// Only the memory below this can be written, so registers that are still 0 point at it.
const CODE: u64 = 0x400;
const RINGS: u64 = 0x1800;
const RING_SIZE: u32 = 0x100;
const END: u64 = 0x1b00;
const COMPLETION: u64 = 0x300;

const BUDGET: u32 = 20_000;
const OPERATIONS: u32 = 600;
/// A queue's details take its excerpt, the rest of a loop, 32 descriptors and 4 shaders of 32 pieces.
const DETAILS_READS: usize = 2 + 32 * 2 + 4 * 32;
const EXECUTED_STEPS: usize = 300;

struct Header {
    architecture: u8,
    /// Whether the buffers are the jobs of three queues, or of one.
    three_queues: bool,
    /// Whether to take the instructions themselves for the ring, at a position that is made up.
    made_up_ring: bool,
    from_extract: bool,
    /// Whether the instructions, and the count of finished jobs, change between reads.
    shifting: bool,
    /// 0 for none, 1 for the driver's record, 2 and 3 for the two readings of the status words.
    evidence: u8,
    question: Question,
    /// How many waits are met before the walk.
    releases: u8,
    /// The lengths of the first two buffers, in words.
    lengths: [u8; 2],
    ring_bounds: [u8; 2],
}

impl Header {
    fn new([architecture, flags, evidence, releases, a, b, start, insert]: [u8; 8]) -> Self {
        let hint = WorkKind::ALL.get(usize::from(evidence >> 6)).copied();
        Self {
            architecture: 10 + architecture % 5,
            three_queues: flags & 1 != 0,
            made_up_ring: flags & 2 != 0,
            from_extract: flags & 4 != 0,
            shifting: flags & 8 != 0,
            evidence: evidence % 4,
            question: Question {
                work: [
                    None,
                    Some(SuspectWork::Oldest(hint)),
                    Some(SuspectWork::Any(hint)),
                ][usize::from((flags >> 4) & 3) % 3],
                excerpt: flags & 0x40 != 0,
                is_pointer_current: flags & 0x80 != 0,
            },
            releases: releases % 4,
            lengths: [a, b],
            ring_bounds: [start, insert],
        }
    }
}

struct Space {
    bytes: Vec<u8>,
    reads: u32,
    shifting: bool,
}

impl Space {
    fn put(&mut self, address: u64, words: &[u64]) {
        let slots = self.bytes[address as usize..].chunks_mut(8);
        (slots.zip(words)).for_each(|(slot, word)| slot.copy_from_slice(&word.to_le_bytes()));
    }

    fn get(&self, address: u64, size: usize) -> Option<&[u8]> {
        self.bytes.get(address as usize..)?.get(..size)
    }
}

impl GpuMemory for Space {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> Result<Caching, Unreadable> {
        self.reads += 1;
        if self.shifting {
            self.bytes[CODE as usize..RINGS as usize].rotate_left(8);
            self.put(COMPLETION, &[u64::from(self.reads / 8)]);
        }
        buffer.copy_from_slice(self.get(address, buffer.len()).ok_or(Unreadable)?);
        Ok(Caching::Uncached)
    }
}

impl Memory for Space {
    fn read32(&self, address: u64) -> Result<u32, Unmapped> {
        let bytes = self.get(address, 4).ok_or(Unmapped(address))?;
        Ok(u32::from_le_bytes(bytes.try_into().unwrap()))
    }

    fn write32(&mut self, address: u64, value: u32) -> Result<(), Unmapped> {
        let bytes = self.bytes[..CODE as usize].get_mut(address as usize..);
        let bytes = bytes.and_then(<[u8]>::first_chunk_mut);
        *bytes.ok_or(Unmapped(address))? = value.to_le_bytes();
        Ok(())
    }
}

fn form(operation: &Operation) -> (SyncOp, snapshot::Width) {
    let op = match operation.action {
        gpu_stream::Action::Set => SyncOp::Set,
        gpu_stream::Action::Add => SyncOp::Add,
        gpu_stream::Action::Wait(condition) => {
            csf_core::capture::isa::wait_condition(condition as u32)
        }
    };
    match operation.width {
        Width::Bits32 => (op, snapshot::Width::Bits32),
        Width::Bits64 => (op, snapshot::Width::Bits64),
    }
}

/// Runs a stream until it stops. `None` if it runs instructions that streams can rewrite, or uses a
/// scoreboard slot that Panthor does not know of, and so does not empty at the end of a job.
fn execute(stream: &mut Stream, space: &mut Space) -> Option<Stop> {
    for _ in 0..EXECUTED_STEPS {
        (stream.pc() >= CODE && stream.busy_slots() <= 0xff).then_some(())?;
        if let Err(stop) = stream.step(space, Pace::Lazy) {
            return Some(stop);
        }
    }
    Some(Stop::OutOfSteps)
}

/// Meets the wait that blocks a stream, if one does, and runs it on.
fn release(stream: &mut Stream, space: &mut Space) -> Option<Stop> {
    if let Stop::Sync(wait) = execute(stream, space)? {
        let value = wait
            .value
            .wrapping_add((form(&wait).0 == SyncOp::WaitGt).into());
        let _ = match wait.width {
            Width::Bits32 => space.write32(wait.object, value as u32),
            Width::Bits64 => space.write64(wait.object, value),
        };
    }
    execute(stream, space)
}

fn evidence(header: &Header, stream: &Stream, stop: Option<Stop>) -> Evidence {
    let Some(Stop::Sync(blocked)) = stop else {
        return match header.evidence {
            0 | 1 => Evidence::None,
            reading => Evidence::Elsewhere {
                command_pointer: stream.pc().wrapping_add(8 * u64::from(reading - 2)),
                scoreboards: stream.busy_slots(),
                awaited: u16::from_le_bytes(header.ring_bounds),
            },
        };
    };
    let (op, width) = form(&blocked);
    let wait = BlockedWait {
        address: blocked.object,
        value: blocked.value,
        op,
        width,
    };
    match header.evidence {
        0 => Evidence::None,
        1 => Evidence::Recorded {
            wait,
            deferred_done: stream.busy_slots() == 0,
        },
        reading => Evidence::Status {
            command_pointer: blocked.pc + 8 * u64::from(reading - 2),
            wait,
            scoreboards: stream.busy_slots(),
        },
    }
}

/// Lays out memory, and gives each queue two jobs. Returns the third buffer as a held job.
fn prepare(header: &Header, words: &[u8]) -> (Space, Vec<Stream>, HeldJob) {
    let mut space = Space {
        bytes: vec![0; END as usize],
        reads: 0,
        shifting: false,
    };
    // A context as PanVK has it, and its barrier objects.
    space.put(0, &[0x40, 0, 0, 0x80, 0, 0, 0, 0, 1, 0, 1, 0, 1]);
    let size = words.len().min((RINGS - CODE) as usize) & !7;
    space.bytes[CODE as usize..][..size].copy_from_slice(&words[..size]);

    let [first, second] = header.lengths.map(|words| 8 * usize::from(words));
    let cuts = [0, first, first + second, size].map(|cut| cut.min(size) as u32);
    let buffer = |index: usize| HeldJob {
        address: CODE + u64::from(cuts[index]),
        size: cuts[index + 1] - cuts[index],
    };
    let jobs: &[[usize; 2]] = match header.three_queues {
        true => &[[0, 0], [1, 1], [2, 2]],
        false => &[[0, 1]],
    };
    let streams = (0..).zip(jobs).map(|(index, jobs)| {
        let mut ring = Assembler::new();
        for HeldJob { address, size } in jobs.map(buffer) {
            ring.panthor_job(header.architecture, address, size, COMPLETION + 16 * index);
        }
        let address = RINGS + index * u64::from(RING_SIZE);
        space.put(address, ring.words());
        let mut stream = Stream::new(header.architecture, address, RING_SIZE.into(), 0);
        stream.set_insert(ring.size().into());
        stream
    });
    let streams = streams.collect();
    (space, streams, buffer(2))
}

fn input<'a>(
    header: &Header,
    index: u8,
    stream: &Stream,
    space: &Space,
    held: &'a [HeldJob],
) -> QueueInput<'a> {
    let mut ring = Ring {
        address: stream.ring_base(),
        size: RING_SIZE,
        insert: stream.insert(),
    };
    let mut start = stream.extract() & !127;
    if header.made_up_ring {
        ring.address = CODE;
        // Negative bounds are counts that are about to overflow.
        [start, ring.insert] = header
            .ring_bounds
            .map(|bound| (4 * i64::from(bound as i8)) as u64);
    }
    let start = match header.from_extract {
        true => Start::Extract(start),
        false => Start::Job(start),
    };
    let address = COMPLETION + 16 * u64::from(index);
    let count = space.read64(address).unwrap();
    QueueInput {
        job_ends: &[128, 256],
        held,
        question: header.question,
        completion: Some(Completion { address, count }),
        ..QueueInput::new(index, ring, start)
    }
}

pub(crate) fn run(input_bytes: &[u8]) {
    let Some((header, words)) = input_bytes.split_first_chunk() else {
        return;
    };
    let header = Header::new(*header);
    let (mut space, mut streams, held) = prepare(&header, words);
    let held = &[held][..usize::from(!header.three_queues)];

    let mut stops: Vec<_> = streams.iter_mut().map(|s| execute(s, &mut space)).collect();
    for _ in 0..header.releases {
        stops[0] = stops[0].and_then(|_| release(&mut streams[0], &mut space));
    }
    let queues = (0..)
        .zip(&streams)
        .zip(&stops)
        .map(|((index, stream), &stop)| QueueInput {
            evidence: evidence(&header, stream, stop),
            ..input(&header, index, stream, &space, held)
        });
    let group = Group {
        architecture: Architecture::new(header.architecture).unwrap(),
        queues: &queues.collect::<Vec<_>>(),
        caches_clean: false,
        is_still: true,
    };
    space.shifting = header.shifting;
    let (mut traces, mut budget) = (Traces::default(), Budget::new(BUDGET, OPERATIONS));
    traces.update(&mut space, &group, &mut budget).unwrap();
    let walked = traces.list(&mut space, &group, &mut budget).unwrap();

    let listed: usize = walked.iter().map(|queue| queue.operations.len()).sum();
    let details = || walked.iter().filter_map(|queue| queue.details.as_deref());
    let unpaid_reads = (16 * streams.len() + listed + DETAILS_READS * details().count()) as u32;
    details().for_each(check_details);
    assert!(space.reads <= (BUDGET - budget.remaining()) / Budget::READ + unpaid_reads);
    assert!(traces.operations() <= OPERATIONS as usize);
    if !header.shifting && walked.iter().all(|queue| queue.truncated.is_none()) {
        // What the first walk has kept must change nothing.
        let budget = &mut Budget::new(u32::MAX, u32::MAX);
        traces.update(&mut space, &group, budget).unwrap();
        let again = traces.list(&mut space, &group, budget).unwrap();
        assert_eq!(again, walk_group(&mut space, &group, budget).unwrap());
    }
    for queue in walked.iter() {
        let ends = &queue.operations_end;
        assert!(ends.is_sorted() && ends.last() <= Some(&(queue.operations.len() as u32)));
    }
    // Streams that only look like PanVK's may mislead, as may one that spoils its count of jobs.
    let is_plain = !(header.three_queues || header.made_up_ring || header.from_extract);
    if is_plain && !header.shifting && stops[0].is_some() {
        check_prediction(&walked[0], &mut streams[0], &mut space);
    }

    let mut decoder = Decoder::new(group.architecture).unwrap();
    for word in words.chunks_exact(8) {
        decoder.step(u64::from_le_bytes(word.try_into().unwrap()));
    }
}

/// Checks that a place is one that its job has.
fn check_details(details: &QueueDetails) {
    if let Some(work) = details.work {
        assert!(work.done <= Some(work.total), "{work:?}");
        if let Some(it) = work.suspects {
            let numbers = [1, it.first.number, it.last, it.first.of, work.total];
            assert!(
                numbers.is_sorted() && work.done < Some(work.total),
                "{work:?}"
            );
            assert!(it
                .pass
                .is_none_or(|pass| (1..=pass.of).contains(&pass.number)));
        }
    }
    if let Some(excerpt) = &details.excerpt {
        assert!(excerpt.words.len() <= 73 && excerpt.start <= excerpt.position);
        assert!(excerpt.registers.is_sorted_by(|a, b| a.0 < b.0));
    }
}

/// Checks that whatever the stream goes on to execute was listed, with no wrong operand.
fn check_prediction(walked: &Walked, stream: &mut Stream, space: &mut Space) {
    stream.take_log();
    if walked.truncated.is_some() || (0..4).any(|_| release(stream, space).is_none()) {
        return;
    }
    for executed in stream.take_log().into_iter().chain(stream.deferred()) {
        let describes = |listed: &snapshot::Operation| {
            matches!(listed.action, Action::Sync(access)
                if (access.op, access.width) == form(&executed)
                    && access.address.is_none_or(|known| known == executed.object)
                    && access.argument.is_none_or(|known| known == executed.value))
        };
        assert!(
            walked.operations.iter().any(describes),
            "{executed:x?} is not in {walked:#x?}"
        );
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    use Condition::{Always, Equal, Greater};
    use Width::{Bits32, Bits64};
    const DEFERRED: Defer = Defer::After { mask: 8, slot: 1 };

    let mut plain = Assembler::new();
    (plain.add_to_object(Bits32, 0x100, 1, DEFERRED).move32(4, 2))
        .wait_for(Bits32, 0x110, Greater, 0)
        .load(2, 3, 0, 0)
        .branch(Equal, 6, 2)
        .sync_set(Bits64, 2, 4, Defer::No)
        .branch(Always, 0, 1)
        .store(4, 1, 0, 0x20)
        .add(Bits32, 4, 4, -1)
        .branch(Greater, 4, -10)
        .wait_slots(2)
        .call_buffer(CODE, 24)
        .jump_to_buffer(CODE + 32, 24);

    let barrier = |code: &mut Assembler, object: i32| {
        code.load(66, 3, 90, 0).add(Bits64, 66, 66, 16 * object);
    };
    let vulkan = [0, 1, 2].map(|stream| {
        let mut code = Assembler::new();
        if stream == 2 {
            code.wait_for(Bits32, 0x110, Greater, 0);
        } else {
            barrier(&mut code, 2);
            code.add(Bits64, 68, 88, 1)
                .sync_wait(Bits64, 66, Greater, 68);
        }
        barrier(&mut code, stream);
        code.move64(68, 1).sync_add(Bits64, 66, 68, DEFERRED);
        for counter in [84, 86, 88] {
            code.add(Bits64, counter, counter, 1);
        }
        code
    });

    let mut drawing = Assembler::new();
    (drawing.move64(16, CODE).move32(37, 2).run_compute(3))
        .select_slot(4)
        .run(10, RunKind::Draw)
        .run(10, RunKind::EndOfTiling)
        .run(10, RunKind::Fragment)
        .wait_for(Bits32, 0x110, Greater, 0)
        .call_buffer(CODE, 32);

    let seed = |flags, evidence, buffers: [&Assembler; 3]| {
        let [a, b, _] = buffers.map(|buffer| buffer.words().len() as u8);
        let words = buffers.into_iter().flat_map(Assembler::words);
        let header = [0, flags, evidence, 0, a, b, 0, 40];
        header
            .into_iter()
            .chain(words.flat_map(|word| word.to_le_bytes()))
            .collect()
    };
    let variants = (1..4).flat_map(|evidence| {
        [0, 2, 4, 8]
            .map(|flags| seed(flags, evidence, [&plain, &vulkan[2], &vulkan[0]]))
            .into_iter()
            .chain([seed(1, evidence, vulkan.each_ref())])
            .chain(
                [0xd0, 0xe1, 0xd8].map(|asks| seed(asks, evidence, [&drawing, &plain, &drawing])),
            )
    });
    let find = include_bytes!("../finds/walk-load-behind-a-kept-trace.bin");
    variants.chain([find.to_vec()]).collect()
}
