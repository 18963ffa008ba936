// SPDX-License-Identifier: GPL-2.0

//! Command buffers in the shape that PanVK gives them.

use super::gpu::{code, Bits32, Bits64, Defer, Gpu, Greater, DATA};
use super::random::length;
use gpu_stream::{register_count, Assembler, Condition, Pace};

pub(crate) const TILER: usize = 0;
pub(crate) const FRAGMENT: usize = 1;
pub(crate) const COMPUTE: usize = 2;

/// The three barrier objects.
pub(crate) const BARRIERS: u64 = 0xe000;
/// The object that guards the descriptor ring.
pub(crate) const DESCRIPTORS: u64 = 0xe040;

const DEFERRED: Defer = Defer::After {
    mask: 0xf8,
    slot: 1,
};
const ROTATING_SLOT: i16 = 8;
const QUERY_LIST: i16 = 64;

/// Creates a Vulkan queue, whose first jobs have set the context registers.
pub(crate) fn queue(architecture: u8) -> Gpu {
    let mut gpu = Gpu::new(architecture, 3);
    gpu.pace = Pace::Eager;
    for stream in 0..3 {
        let context = DATA + 0x100 * stream;
        (gpu.space.memory).put(context, &[BARRIERS, 3 + stream, DESCRIPTORS, DESCRIPTORS]);
        gpu.store(BARRIERS + 16 * stream, 1);
        let mut first = code(|c| c.move64(register_count(architecture) - 6, context));
        if architecture >= 11 {
            first.set_state(2, 1).set_state(9, 0x08);
        }
        gpu.submit(stream as usize, &first);
    }
    gpu.run();
    gpu
}

#[derive(Clone)]
pub(crate) struct CommandBuffer {
    architecture: u8,
    context: u8,
    pub(crate) streams: [Assembler; 3],
    signals: [i32; 3],
    /// Where the context has the descriptor ring's object. Its write pointer comes next.
    pub(crate) descriptor_field: i16,
}

impl CommandBuffer {
    pub(crate) fn new(gpu: &Gpu) -> Self {
        Self {
            architecture: gpu.architecture,
            context: register_count(gpu.architecture) - 6,
            streams: Default::default(),
            signals: [0; 3],
            descriptor_field: 24,
        }
    }

    fn counter(&self, object: usize) -> u8 {
        self.context - 6 + 2 * object as u8
    }

    fn barrier_address(&self, object: usize) -> Assembler {
        code(|c| {
            (c.load(66, 3, self.context, 0).wait_slots(1)).add(Bits64, 66, 66, 16 * object as i32)
        })
    }

    fn signal(&mut self, stream: usize) {
        let address = self.barrier_address(stream);
        (self.streams[stream].append(&address).move64(68, 1)).sync_add(Bits64, 66, 68, Defer::No);
        self.signals[stream] += 1;
    }

    fn wait(&self, object: usize) -> Assembler {
        let mut wait = self.barrier_address(object);
        wait.add(Bits64, 68, self.counter(object), self.signals[object])
            .sync_wait(Bits64, 66, Greater, 68);
        wait
    }

    /// Starts work, and signals when it is done.
    pub(crate) fn work(&mut self, stream: usize) -> &mut Self {
        let mut work = self.barrier_address(stream);
        work.run_compute(3).move64(68, 1);
        if self.architecture >= 11 {
            work.sync_add(Bits64, 66, 68, Defer::Indirect);
        } else {
            work.load(70, 1, self.context, ROTATING_SLOT);
            for slot in 3..8 {
                work.add(Bits32, 71, 70, -slot)
                    .branch(Condition::NotEqual, 71, 2)
                    .sync_add(Bits64, 66, 68, DEFERRED)
                    .branch(Condition::Always, 0, 4 * (7 - slot as i16));
            }
        }
        self.streams[stream].append(&work);
        self.signals[stream] += 1;
        self
    }

    pub(crate) fn barrier(&mut self, from: usize, to: &[usize]) -> &mut Self {
        self.signal(from);
        let wait = self.wait(from);
        for &stream in to {
            self.streams[stream].append(&wait);
        }
        self
    }

    /// Dispatches `count` times, with a barrier for all stages after each.
    pub(crate) fn dispatches(&mut self, count: usize) -> &mut Self {
        for _ in 0..count {
            self.work(COMPUTE).streams[COMPUTE].wait_slots(0xf8);
            (self.barrier(COMPUTE, &[TILER, FRAGMENT])).barrier(TILER, &[COMPUTE]);
        }
        self
    }

    pub(crate) fn render_pass(&mut self) -> &mut Self {
        let wait = self.work(TILER).wait(TILER);
        self.streams[FRAGMENT].append(&wait);
        self.work(FRAGMENT)
    }

    /// Waits for an event on the compute stream, and makes the others wait for that stream.
    pub(crate) fn wait_event(&mut self, event: u64) -> &mut Self {
        self.streams[COMPUTE].wait_for(Bits32, event + 16, Greater, 0);
        self.barrier(COMPUTE, &[TILER, FRAGMENT])
    }

    pub(crate) fn set_event(&mut self, event: u64) -> &mut Self {
        self.write_event(event, Condition::NotEqual, 1)
    }

    pub(crate) fn reset_event(&mut self, event: u64) -> &mut Self {
        self.write_event(event, Condition::Equal, 0)
    }

    fn write_event(&mut self, event: u64, unless: Condition, value: u32) -> &mut Self {
        for (stream, object) in self.streams.iter_mut().zip((event..).step_by(8)) {
            (stream.move64(66, object).load(68, 1, 66, 0).wait_slots(1))
                .branch(unless, 68, 2)
                .move32(68, value)
                .sync_set(Bits32, 66, 68, DEFERRED);
        }
        self
    }

    /// Takes room in the descriptor ring, and gives it back after the fragment work.
    pub(crate) fn use_descriptors(&mut self, size: u32) -> &mut Self {
        let object = code(|c| {
            c.load(66, 3, self.context, self.descriptor_field)
                .wait_slots(1)
        });
        (self.streams[TILER].store(70, 3, self.context, self.descriptor_field + 8))
            .append(&object)
            .move32(68, size - 1)
            .sync_wait(Bits32, 66, Greater, 68)
            .move32(68, size.wrapping_neg())
            .sync_add(Bits32, 66, 68, Defer::No);
        self.render_pass();
        (self.streams[FRAGMENT].append(&object).move32(68, size))
            .sync_add(Bits32, 66, 68, DEFERRED);
        self
    }

    fn update_counters(&mut self) {
        for (object, signals) in std::mem::take(&mut self.signals).into_iter().enumerate() {
            let counter = self.counter(object);
            for stream in self.streams.iter_mut().filter(|_| signals != 0) {
                stream.add(Bits64, counter, counter, signals);
            }
        }
    }

    pub(crate) fn execute(&mut self, gpu: &mut Gpu, secondary: &mut Self) -> &mut Self {
        self.update_counters();
        secondary.update_counters();
        for (stream, callee) in self.streams.iter_mut().zip(&secondary.streams) {
            stream.call_buffer(gpu.buffer(callee), callee.size());
        }
        self
    }

    /// Ends the buffer, with the waits and the loop that serve timestamp queries.
    pub(crate) fn end(&mut self) -> &mut Self {
        self.signal(TILER);
        self.signal(FRAGMENT);
        let waits = code(|c| c.append(&self.wait(TILER)).append(&self.wait(FRAGMENT)));
        (self.streams[COMPUTE].load(72, 3, self.context, QUERY_LIST))
            .branch(Condition::Equal, 72, length(&waits))
            .append(&waits)
            .branch(Condition::Equal, 72, 5)
            .load(68, 3, 72, 8)
            .move32(70, 1)
            .sync_set(Bits32, 68, 70, Defer::No)
            .load(72, 3, 72, 0)
            .branch(Condition::Always, 0, -6)
            .store(72, 3, self.context, QUERY_LIST);
        self.update_counters();
        for stream in &mut self.streams {
            stream.wait_slots(0xff);
        }
        self
    }

    pub(crate) fn submit(&self, gpu: &mut Gpu) {
        for (index, stream) in self.streams.iter().enumerate() {
            gpu.submit(index, stream);
        }
        gpu.run();
    }
}
