// SPDX-License-Identifier: GPL-2.0

//! A tiler that needs more chunks than its heap may have.

use super::scene::{Cast, Scene};
use crate::model::{self, Appetite, Behaving, Code, HeapState};
use gpu_stream::{Assembler, Deed, Defer, HeapStep, RunKind, Width};
use panthor_client::{Caching, Heap, HeapLimits, Object, Vm};

const TILER: u32 = 0;
const FRAGMENT: u32 = 1;
const TILER_CONTEXT: u8 = 40;
const SLOT: u8 = 3;

/// What follows when the heap has no free chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeapCourse {
    /// Healthy: each pass takes a chunk, and the first takes so many milliseconds to draw.
    EarlierPasses(u32),
    /// Healthy: one pass needs too much, and the fragment stream's handler draws part of it. That
    /// takes so many milliseconds.
    Handler(u32),
    /// A hang: the fragment stream has no handler.
    NoHandler,
    /// A hang: it waits for [`HeapScene::gate`] before it installs one.
    BlockedElsewhere,
    /// Fatal: the stream names a heap that does not exist.
    UnknownHeap,
    /// Fatal: it draws in a pass that it has not begun.
    BadCounters,
}

/// Queue 0 tiles what queue 1 draws. The draws fill two chunks more than the heap may have.
pub struct HeapScene {
    /// The group and its two jobs.
    pub scene: Scene,
    /// The heap.
    pub heap: Heap,
    /// See [`HeapCourse::BlockedElsewhere`].
    pub gate: Object,
    _appetite: Behaving,
}

impl HeapScene {
    /// A small heap that can grow.
    pub const LIMITS: HeapLimits = HeapLimits {
        chunk_size: 128 << 10,
        first_chunks: 2,
        most_chunks: 5,
        passes_in_flight: 65535,
    };

    /// Submits both jobs. Each draw takes a chunk, unless the model has an appetite already.
    #[track_caller]
    pub fn play(course: HeapCourse, limits: HeapLimits) -> Self {
        let _appetite = model::amend(|behaviour| {
            if behaviour.appetite == Appetite::None {
                behaviour.appetite = Appetite::PerDraw(1);
            }
        });
        let mut scene = Scene::new(Cast {
            queues: 2,
            culprit: TILER,
        });
        let vm = &scene.client.vm;
        let heap = Heap::new(vm, limits).unwrap();
        let [gate] = scene.client.objects(Width::Bits32);
        let (passes, draws) = match course {
            HeapCourse::EarlierPasses(_) => (limits.most_chunks + 2, 1),
            _ => (1, limits.most_chunks + 2),
        };
        let script = Script {
            vm,
            course,
            passes,
            heap: heap.context() + 0x400 * u64::from(course == HeapCourse::UnknownHeap),
            tiled: &scene.done,
        };
        let fragment = scene.group.submit(FRAGMENT, &script.drawing(&gate));
        scene.wait_until("the fragment stream to block", |group| {
            group.queues[FRAGMENT as usize].wait().is_some()
        });
        let tiling = script.tiling(tiler_context(vm, &heap, limits), draws);
        scene.jobs = vec![
            scene.group.submit(TILER, &tiling).unwrap(),
            fragment.unwrap(),
        ];
        Self {
            scene,
            heap,
            gate,
            _appetite,
        }
    }

    /// Waits for a true state of the heap that is `wanted`.
    #[track_caller]
    pub fn wait_until(&self, what: &str, wanted: impl Fn(&HeapState) -> bool) -> HeapState {
        let has_it = |group: &model::GroupState| group.heaps.first().is_some_and(&wanted);
        self.scene.wait_until(what, has_it).heaps[0]
    }
}

/// Makes the two descriptors that lead the tiler to the heap's first chunk.
fn tiler_context(vm: &Vm, heap: &Heap, limits: HeapLimits) -> u64 {
    const HEAP_DESCRIPTOR: u64 = 128;
    let buffer = vm.buffer(4096, Caching::Uncached).unwrap();
    buffer.write(24, &[buffer.address() + HEAP_DESCRIPTOR]);
    let size = u64::from(limits.chunk_size) << 32;
    buffer.write(HEAP_DESCRIPTOR, &[size, heap.first_chunk()]);
    buffer.address()
}

/// What the two streams agree on.
struct Script<'a> {
    vm: &'a Vm,
    course: HeapCourse,
    passes: u32,
    heap: u64,
    /// Counts the passes that are tiled.
    tiled: &'a Object,
}

impl Script<'_> {
    fn tiling(&self, context: u64, draws: u32) -> Assembler {
        let architecture = self.vm.device().architecture();
        let (mask, mut code) = (1 << SLOT, Assembler::new());
        let defer = Defer::After { mask, slot: 1 };
        code.set_heap(self.heap).select_slot(SLOT);
        code.move64(TILER_CONTEXT, context);
        for _ in 0..self.passes {
            if self.course != HeapCourse::BadCounters {
                code.heap_step(HeapStep::PassBegun, Defer::No);
            }
            for _ in 0..draws {
                code.run(architecture, RunKind::Draw);
            }
            code.run(architecture, RunKind::EndOfTiling);
            code.heap_step(HeapStep::PassTiled, defer);
            code.add_to_object(self.tiled.width(), self.tiled.address(), 1, defer);
            code.wait_slots(mask);
        }
        code
    }

    fn drawing(&self, gate: &Object) -> Assembler {
        let mut code = Assembler::new();
        code.set_heap(self.heap).select_slot(SLOT);
        let (handler_time, first_time) = match self.course {
            HeapCourse::EarlierPasses(time) => (None, time),
            HeapCourse::Handler(time) => (Some(time), 0),
            HeapCourse::BlockedElsewhere => {
                code.wait_above(gate, 0);
                (Some(0), 0)
            }
            _ => (None, 0),
        };
        let handler = handler_time.map(|time| self.handler(time));
        for pass in 0..self.passes {
            if let Some((address, size)) = handler {
                code.set_heap_handler(address, size);
            }
            code.wait_above(self.tiled, pass.into());
            code.set_heap_handler(0, 0);
            let time = if pass == 0 { first_time } else { 0 };
            code.append(&self.fragment_work(time, HeapStep::PassDrawn));
        }
        code
    }

    fn fragment_work(&self, milliseconds: u32, then: HeapStep) -> Assembler {
        let mut code = Assembler::new();
        code.next_work(Deed::TakeTime(milliseconds), 0);
        code.run(self.vm.device().architecture(), RunKind::Fragment);
        code.wait_slots(1 << SLOT).heap_step(then, Defer::No);
        code
    }

    /// Returns its address and size.
    fn handler(&self, milliseconds: u32) -> (u64, u32) {
        // The wait that it interrupts still needs its address.
        const SPARE: u8 = 70;
        let mut code = Assembler::new();
        code.add(Width::Bits64, SPARE, Assembler::ADDRESS, 0);
        code.append(&self.fragment_work(milliseconds, HeapStep::ChunksFreed));
        code.add(Width::Bits64, Assembler::ADDRESS, SPARE, 0);
        (self.vm.upload(&code).unwrap(), code.size())
    }
}
