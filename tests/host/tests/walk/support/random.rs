// SPDX-License-Identifier: GPL-2.0

//! Random streams that run to their end without a fault.

use super::gpu::{code, Bits32, Bits64, Defer, Gpu, A, B, DATA};
use fastrand::Rng;
use gpu_stream::{opcode, Assembler, Condition, Width};

/// Pairs that always hold an object's address.
const POINTERS: [u8; 3] = [0, 2, 4];
/// Registers that hold anything.
const NUMBERS: std::ops::Range<u8> = 10..20;
/// One register for each level of nesting.
const COUNTERS: u8 = 30;
const SCRATCH: u8 = 50;

/// Tables that nothing writes, of eight object addresses and of eight counts from 1 to 3.
const ADDRESSES: u64 = DATA;
const COUNTS: u64 = DATA + 64;
const MAX_NESTING: u8 = 4;

pub(crate) struct Generator<'a> {
    pub(crate) gpu: &'a mut Gpu,
    pub(crate) rng: &'a mut Rng,
    /// Whether to use values that the instructions do not give.
    pub(crate) opaque: bool,
    /// Whether there is a loop whose count the instructions do not give.
    pub(crate) has_open_loop: bool,
}

impl Generator<'_> {
    /// Fills the tables, and the registers of `queue` as earlier jobs might have.
    pub(crate) fn prepare(&mut self, queue: usize) {
        for index in 0..8 {
            let (address, count) = (self.object(), self.rng.u64(1..=3));
            self.gpu.store(ADDRESSES + 8 * index, address);
            self.gpu.store(COUNTS + 8 * index, count);
        }
        for register in NUMBERS.chain(POINTERS) {
            let value = match NUMBERS.contains(&register) {
                true => self.number(),
                false => self.object(),
            };
            self.gpu.queues[queue].stream.registers_mut()[usize::from(register)] = value as u32;
        }
    }

    pub(crate) fn job(&mut self) -> Assembler {
        let mut job = Assembler::new();
        if !self.opaque || self.rng.bool() {
            for pair in NUMBERS.step_by(2) {
                job.move64(pair, self.number());
            }
            for pair in POINTERS {
                job.move64(pair, self.object());
            }
        }
        job.append(&self.buffer(0, 14));
        job
    }

    fn object(&mut self) -> u64 {
        A + 16 * self.rng.u64(..12)
    }

    fn number(&mut self) -> u64 {
        match self.rng.u8(..6) {
            0 => self.rng.u64(..),
            1 => self.rng.u32(..).into(),
            _ => self.rng.u64(..5),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn width(&mut self) -> Width {
        self.pick(&[Bits32, Bits64])
    }

    fn register(&mut self, width: Width) -> u8 {
        self.rng.u8(NUMBERS) & !u8::from(width == Bits64)
    }

    /// A whole buffer, which may end by jumping to another.
    fn buffer(&mut self, nesting: u8, length: u32) -> Assembler {
        let mut buffer = self.block(nesting, length);
        if nesting < MAX_NESTING && self.rng.u8(..5) == 0 {
            let next = self.buffer(nesting + 1, 4);
            let jump = code(|c| c.jump_to_buffer(self.gpu.buffer(&next), next.size()));
            if self.rng.bool() {
                self.skip(&mut buffer, &jump);
            }
            buffer.append(&jump).append(&self.block(nesting + 1, 2));
        }
        buffer
    }

    fn block(&mut self, nesting: u8, length: u32) -> Assembler {
        let mut block = Assembler::new();
        for _ in 0..self.rng.u32(1..=length) {
            match self.rng.u8(..if nesting < MAX_NESTING { 20 } else { 16 }) {
                0..=6 => self.sync(&mut block),
                7..=11 => self.calculate(&mut block),
                12 | 13 if self.opaque => self.use_memory(&mut block),
                12..=15 => self.use_scoreboard(&mut block),
                16 | 17 => self.choose(&mut block, nesting + 1),
                18 => self.repeat(&mut block, nesting + 1),
                _ => {
                    let callee = self.buffer(nesting + 1, 5);
                    let address = self.gpu.buffer(&callee);
                    for _ in 0..self.pick(&[1, 1, 2]) {
                        block.call_buffer(address, callee.size());
                    }
                }
            }
        }
        block
    }

    fn sync(&mut self, block: &mut Assembler) {
        let width = self.width();
        let (mut object, mut value) = (self.pick(&POINTERS), self.register(width));
        match self.rng.u8(..3) {
            0 => _ = block.move64(SCRATCH, self.object()),
            1 => _ = block.add(Bits64, SCRATCH, object, 16 * self.rng.i32(0..4)),
            _ => _ = block.add(Bits64, SCRATCH, object, 0),
        }
        if self.rng.u8(..4) != 0 {
            object = SCRATCH;
        }
        if self.rng.bool() {
            value = SCRATCH + 2;
            block.move64(value, self.rng.u64(..1000));
        }
        let defer = match self.rng.u8(..6) {
            0 if self.gpu.architecture >= 11 => Defer::Indirect,
            1 | 2 => Defer::After {
                mask: self.rng.u16(1..256),
                slot: self.rng.u8(..8),
            },
            _ => Defer::No,
        };
        match self.rng.u8(..8) {
            0..=2 => block.sync_wait(width, object, Condition::Greater, value),
            3 => {
                let until = self.pick(&[Condition::LessOrEqual, Condition::GreaterOrEqual]);
                block.sync_wait(width, object, until, value)
            }
            4 | 5 => block.sync_set(width, object, value, defer),
            _ => block.sync_add(width, object, value, defer),
        };
    }

    fn calculate(&mut self, block: &mut Assembler) {
        let (width, architecture) = (self.width(), self.gpu.architecture);
        let [to, a, b] = [(); 3].map(|()| self.register(width));
        let field = self.rng.u32(..16) | (self.rng.u32(1..=16) << 8) | (self.rng.u32(..) << 16);
        match self.rng.u8(..9) {
            0 => block.move64(self.pick(&POINTERS), self.object()),
            1 => block.move64(to & !1, self.number()),
            2 => block.move32(to, self.number() as u32),
            3 if architecture >= 11 => block.logic(self.rng.u8(..16), to, a, b),
            4 if architecture >= 13 => match self.rng.u8(1..8) {
                operation @ 4..=6 => block.with_immediate(width, operation, to, a, field),
                operation => block.with_immediate(width, operation, to, a, self.rng.u32(..32)),
            },
            5 if architecture >= 13 => match self.rng.u8(..6) {
                operation @ 0..=2 => block.with_register(width, operation, to, a, b),
                shift => (block.move64(SCRATCH, self.rng.u64(..32)))
                    .with_register(width, shift, to, a, SCRATCH),
            },
            6 => block.with_register(Bits32, 0, to, a, b),
            _ => block.add(width, to, a, self.rng.i32(-3..4)),
        };
    }

    fn use_memory(&mut self, block: &mut Assembler) {
        let (pair, entry) = (self.register(Bits64), 8 * self.rng.i16(0..4));
        let mask = self.pick(&[0b1, 0b11, 0b11, 0b10]);
        let changing = self.pick(&[A, B]);
        match self.rng.u8(..6) {
            0 | 1 => {
                (block.move64(SCRATCH, ADDRESSES)).load(self.pick(&POINTERS), 3, SCRATCH, entry)
            }
            2 => block
                .move64(SCRATCH, COUNTS)
                .load(pair, mask, SCRATCH, entry),
            3 => block
                .move64(SCRATCH, changing)
                .load(pair, mask, SCRATCH, entry),
            4 => block.move64(SCRATCH, B).store(pair, mask, SCRATCH, entry),
            _ if self.gpu.architecture <= 13 => block.fields(opcode::PROGRESS_LOAD, pair, 0, 0, 0),
            _ => block.fields(opcode::NEXT_SB_ENTRY, pair, 0, 0, 0),
        };
    }

    fn use_scoreboard(&mut self, block: &mut Assembler) {
        match self.rng.u8(..3) {
            0 => block.run_compute(self.rng.u8(..8)),
            1 if self.gpu.architecture >= 11 => block.set_state(2, self.rng.u32(..8)),
            _ => block.wait_slots(self.rng.u16(..256)),
        };
    }

    /// Appends a branch that may skip as many instructions as `skipped` has.
    fn skip(&mut self, block: &mut Assembler, skipped: &Assembler) {
        let (condition, tested) = (self.pick(&Condition::ALL), self.register(Bits32));
        block.branch(condition, tested, length(skipped));
    }

    fn choose(&mut self, block: &mut Assembler, nesting: u8) {
        let (mut then, mut otherwise) = (self.block(nesting, 4), Assembler::new());
        if self.rng.bool() {
            otherwise = self.block(nesting, 4);
            then.branch(Condition::Always, 0, length(&otherwise));
        }
        self.skip(block, &then);
        block.append(&then).append(&otherwise);
    }

    fn repeat(&mut self, block: &mut Assembler, nesting: u8) {
        let counter = COUNTERS + nesting;
        if self.opaque && self.rng.u8(..3) == 0 {
            self.has_open_loop = true;
            (block.move64(SCRATCH, COUNTS)).load(counter, 1, SCRATCH, 8 * self.rng.i16(0..8));
        } else {
            block.move32(counter, self.rng.u32(1..=3));
        }
        let mut body = code(|c| c.add(Bits32, counter, counter, -1));
        body.append(&self.block(nesting, 4));
        if self.rng.u8(..4) == 0 {
            // A break.
            let rest = self.block(nesting, 2);
            self.skip(&mut body, code(|c| c.word(0)).append(&rest));
            body.append(&rest);
            // The count is no longer known if the break cannot be decided.
            self.has_open_loop |= self.opaque;
        }
        let size = length(&body);
        match self.rng.bool() {
            true => (block.append(&body)).branch(Condition::Greater, counter, -size - 1),
            false => (block
                .branch(Condition::LessOrEqual, counter, size + 1)
                .append(&body))
            .branch(Condition::Always, 0, -size - 2),
        };
    }
}

pub(crate) fn length(code: &Assembler) -> i16 {
    code.words().len().try_into().unwrap()
}
