// SPDX-License-Identifier: GPL-2.0

//! Runs small streams and checks what they did.

use gpu_stream::Condition::{Always, Greater, GreaterOrEqual, Less, LessOrEqual};
use gpu_stream::Width::{Bits32, Bits64};
use gpu_stream::{Assembler, Defer, Directive, Fault, Memory, Pace, SparseMemory, Stop, Stream};

const RING: u64 = 0x8000_0000_3000;
const DONE: u64 = 0x8000_0000_2000;
const CODE: u64 = 0x10_0000;
const OTHER_CODE: u64 = 0x20_0000;
const A: u64 = 0x30_0000;
const B: u64 = A + 16;

struct Queue {
    stream: Stream,
    memory: SparseMemory,
}

impl Queue {
    fn new(architecture: u8, code: &Assembler) -> Self {
        let mut memory = SparseMemory::default();
        let mut ring = Assembler::new();
        ring.panthor_job(architecture, CODE, code.size(), DONE);
        memory.put(RING, ring.words());
        memory.put(CODE, code.words());
        memory.map(A, 32);
        memory.map(DONE, 16);
        let mut stream = Stream::new(architecture, RING, 4096, 0);
        stream.set_insert(128);
        Self { stream, memory }
    }

    fn run(&mut self) -> Stop {
        self.stream.run(&mut self.memory, Pace::Lazy, 1000)
    }

    fn read(&self, address: u64) -> u64 {
        self.memory.read64(address).unwrap()
    }
}

/// Pair 0 after `code`, which starts with `a` in pair 2 and `b` in pair 4.
fn result(architecture: u8, a: u64, b: u64, code: &Assembler) -> u64 {
    let mut whole = Assembler::new();
    whole.move64(2, a).move64(4, b).append(code);
    whole.move64(6, A).store(0, 3, 6, 0);
    let mut queue = Queue::new(architecture, &whole);
    assert_eq!(queue.run(), Stop::Empty);
    queue.read(A)
}

#[test]
fn job_is_encoded_as_panthor_does() {
    let mut job = Assembler::new();
    job.panthor_job(10, 0xfffe_1000, 0x20, DONE);
    let recorded = [
        0x025e_0000_0000_0000,
        0x2400_5e00_0000_0233,
        0x015c_0000_fffe_1000,
        0x025e_0000_0000_0020,
        0x0300_0000_0001_0000,
        0x2000_5c5e_0000_0000,
        0x015c_8000_0000_2000,
        0x015e_0000_0000_0001,
        0x0300_0000_00ff_0000,
        0x3300_5c5e_0000_0001,
        0x2f00_0000_0000_0000,
    ];
    assert_eq!(job.words(), [&recorded[..], &[0; 5]].concat());
}

#[test]
fn wait_blocks_at_its_instruction_until_met() {
    for (condition, blocks, passes) in [
        (Greater, 5, 6),
        (GreaterOrEqual, 4, 5),
        (LessOrEqual, 1 << 63, 5),
    ] {
        let mut queue = Queue::new(10, Assembler::new().wait_for(Bits64, A, condition, 5));
        queue.memory.put(A, &[blocks]);
        let Stop::Sync(wait) = queue.run() else {
            panic!("{condition:?} did not block");
        };
        assert_eq!((wait.pc, wait.object, wait.value), (CODE + 16, A, 5));
        assert_eq!((queue.stream.pc(), queue.stream.extract()), (wait.pc, 0x28));

        queue.memory.put(A, &[passes]);
        assert_eq!(queue.run(), Stop::Empty);
        assert_eq!(queue.stream.take_log()[0], wait);
        assert_eq!(queue.read(DONE), 1);
    }
}

#[test]
fn narrow_add_leaves_the_error_word_alone() {
    let mut queue = Queue::new(10, Assembler::new().add_to_object(Bits32, A, 3, Defer::No));
    queue.memory.put(A, &[0xffff_ffff]);
    queue.run();
    assert_eq!(queue.read(A), 2);
}

#[test]
fn deferred_operation_waits_for_a_wait_on_its_own_slot() {
    let mut code = Assembler::new();
    code.set_object(Bits32, A, 7, Defer::After { mask: 8, slot: 1 })
        .set_object(Bits32, B, 9, Defer::After { mask: 8, slot: 2 })
        .wait_slots(1 << 2)
        .directive(Directive::Stall);
    let mut queue = Queue::new(10, &code);
    assert_eq!(queue.run(), Stop::Paused(None));
    assert_eq!((queue.read(A), queue.read(B)), (0, 9));
    assert!(queue.stream.deferred().map(|set| set.object).eq([A]));

    queue.stream.settle(&mut queue.memory);
    assert_eq!((queue.read(A), queue.stream.busy_slots()), (7, 0));
}

#[test]
fn held_work_keeps_back_what_is_deferred_behind_it() {
    let mut code = Assembler::new();
    code.run_compute(3).set_state(9, 1 << 3).set_state(2, 1);
    code.add_to_object(Bits64, A, 1, Defer::Indirect);
    let mut queue = Queue::new(12, &code);
    queue.stream.hold_work(true);
    assert_eq!(queue.run(), Stop::Scoreboard(0xff));
    assert_eq!((queue.read(A), queue.stream.busy_slots()), (0, 0b1010));

    queue.stream.hold_work(false);
    assert_eq!((queue.run(), queue.read(A)), (Stop::Empty, 1));
}

#[test]
fn branch_loops_and_compares_with_sign() {
    let mut code = Assembler::new();
    code.add(Bits32, 0, 0, 10)
        .add(Bits32, 2, 2, 1)
        .branch(Less, 2, -3);
    code.branch(Always, 0, 1).move32(0, 0);
    assert_eq!(result(10, u64::from(-3i32 as u32), 0, &code), 30);
}

#[test]
fn only_a_branch_that_is_taken_forward_skips() {
    let mut code = Assembler::new();
    code.move32(2, -3i32 as u32)
        .add(Bits32, 2, 2, 1)
        .branch(Less, 2, -2);
    code.branch(Less, 2, 1).move32(0, 0);
    code.branch(Always, 0, 2).move32(0, 0).move32(0, 0);
    let mut queue = Queue::new(10, &code);
    assert_eq!((queue.run(), queue.stream.skipped()), (Stop::Empty, 2));
}

#[test]
fn call_returns_and_jump_does_not() {
    let mut callee = Assembler::new();
    callee.add_to_object(Bits64, A, 1, Defer::No);
    let mut code = Assembler::new();
    code.call_buffer(OTHER_CODE, callee.size())
        .call_buffer(0, 0)
        .jump_to_buffer(OTHER_CODE, callee.size())
        .set_object(Bits64, B, 1, Defer::No);
    let mut queue = Queue::new(10, &code);
    queue.memory.put(OTHER_CODE, callee.words());
    assert_eq!(queue.run(), Stop::Empty);
    assert_eq!((queue.read(A), queue.read(B), queue.read(DONE)), (2, 0, 1));
}

#[test]
fn ring_wraps() {
    let mut queue = Queue::new(10, &Assembler::new());
    let mut code = Assembler::new();
    code.set_object(Bits32, A, 4, Defer::No);
    queue.memory.put(RING + 4096 - 8, &code.words()[..1]);
    queue.memory.put(RING, &code.words()[1..]);
    queue.stream = Stream::new(10, RING, 4096, 8192 - 8);
    queue.stream.set_insert(8192 + 16);
    assert_eq!((queue.run(), queue.read(A)), (Stop::Empty, 4));
}

#[test]
fn load_takes_a_signed_offset() {
    let mut code = Assembler::new();
    code.store(4, 3, 2, 8)
        .add(Bits64, 2, 2, 16)
        .load(0, 3, 2, -8);
    assert_eq!(result(10, B, u64::MAX - 1, &code), u64::MAX - 1);
}

/// PanVK fills registers 33, 34, 36 and 37 from the four words of a `VkDrawIndirectCommand`.
#[test]
fn holes_in_a_mask_skip_registers_but_not_memory() {
    let mut code = Assembler::new();
    code.move64(0, A).move32(35, 9).load(33, 0b11011, 0, 0);
    code.store(35, 0b101, 0, 16).store(36, 1, 0, 24);
    let mut queue = Queue::new(10, &code);
    queue.memory.put(A, &[0x2_0000_0001, 0x4_0000_0003]);
    assert_eq!(queue.run(), Stop::Empty);
    assert_eq!(queue.stream.registers()[33..38], [1, 2, 9, 3, 4]);
    assert_eq!((queue.read(B), queue.read(B + 8)), (0x4_0000_0009, 3));
}

#[test]
fn later_arithmetic() {
    let immediate = |width, operation, immediate| {
        let mut code = Assembler::new();
        code.with_immediate(width, operation, 0, 2, immediate);
        result(13, 0x8000_00f0, 0, &code)
    };
    assert_eq!(immediate(Bits64, 0, -0xf0i32 as u32), 0x8000_0000);
    assert_eq!(immediate(Bits64, 1, 4), 0x8_0000_0f00);
    assert_eq!(immediate(Bits32, 2, 4), 0x0800_000f);
    assert_eq!(immediate(Bits32, 3, 4), 0xf800_000f);
    assert_eq!(immediate(Bits32, 4, 0x0404), 0xf);
    assert_eq!(immediate(Bits32, 5, 0x0404), 0xffff_ffff);
    assert_eq!(immediate(Bits32, 6, 0x0015_0404), 0x8000_0050);
    assert_eq!(immediate(Bits32, 7, 9), 9);

    let register = |architecture, operation| {
        let mut code = Assembler::new();
        code.with_register(Bits32, operation, 0, 2, 4);
        result(architecture, 20, 2, &code)
    };
    assert_eq!(
        [0, 1, 2, 3, 4, 5].map(|operation| register(13, operation)),
        [2, 22, 18, 80, 5, 5]
    );
    assert_eq!(register(10, 1), 2);

    assert_eq!(
        result(12, 0b1100, 0b1010, Assembler::new().logic(0b0110, 0, 2, 4)),
        0b0110
    );
    assert_eq!(
        result(12, 0b1100, 2, Assembler::new().logic(0b1_0010, 0, 2, 4)),
        0b1000
    );
}

#[test]
fn error_is_inherited_and_passed_on_until_the_barrier() {
    let mut code = Assembler::new();
    code.wait_for(Bits64, A, Greater, 0)
        .set_object(Bits64, B, 1, Defer::No);
    let mut queue = Queue::new(10, &code);
    queue.memory.put(A, &[1, 0xbad]);
    assert_eq!(queue.run(), Stop::Empty);
    assert_eq!(
        (
            queue.read(B + 8),
            queue.stream.take_fault().map(|fault| fault.word())
        ),
        (0x4b, Some(0x4b))
    );
    assert_eq!(queue.stream.error(), 0);
}

#[test]
fn faults_are_final() {
    let fault = |code: &Assembler| {
        let mut queue = Queue::new(10, code);
        let stop = queue.run();
        assert_eq!((queue.run(), queue.read(DONE)), (stop, 0));
        stop
    };
    let new = Assembler::new;
    assert_eq!(
        fault(new().directive(Directive::Fatal)),
        Fault::Directed.into()
    );
    assert_eq!(
        fault(new().call_buffer(CODE, 24)),
        Fault::CallStackOverflow.into()
    );
    assert_eq!(
        fault(new().call_buffer(0x40, 8)),
        Fault::Unmapped(0x40).into()
    );
    assert_eq!(
        fault(new().wait_for(Bits64, A + 8, Greater, 0)),
        Fault::Unaligned(A + 8).into()
    );
    for code in [
        new().logic(3, 0, 0, 0),
        new().move32(96, 0),
        new().move64(1, 0),
    ] {
        assert_eq!(
            fault(code),
            Fault::InvalidInstruction(code.words()[0]).into()
        );
    }
}
