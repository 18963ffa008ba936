// SPDX-License-Identifier: GPL-2.0

//! The memory that the firmware shares with the driver.

use crate::mmu::View;
use gpu_stream::{register_count, Unmapped};

pub(super) const SLOTS: usize = 8;
pub(super) const STREAMS: usize = 8;

const SHARED: u64 = 0x0400_0000;
const SHARED_SIZE: u64 = 0x1_0000;
// Not powers of two, so that a reader that assumes the strides is caught.
const GROUP_STRIDE: u64 = 0x140;
const STREAM_STRIDE: u64 = 0x18;

/// The firmware file: a header, and one zero-filled section for the interface.
pub(crate) fn image() -> Vec<u8> {
    let header = [0xc3f1_3a6e, 0, 0, 0, 44];
    let (start, end) = (SHARED as u32, (SHARED + SHARED_SIZE) as u32);
    let section = [24 << 8, 0xc000_0003, start, end, 0, 0];
    let words = header.into_iter().chain(section);
    words.flat_map(u32::to_le_bytes).collect()
}

/// An input block, which the driver writes, and its output block.
#[derive(Clone, Copy)]
pub(super) struct Blocks<'a> {
    pub(super) memory: View<'a>,
    pub(super) input: u64,
    pub(super) output: u64,
}

/// The offset, in both blocks, of a word whose bits differ while a request is outstanding.
#[derive(Clone, Copy)]
pub(super) enum Handshake {
    Request = 0x0,
    Doorbell = 0x8,
    StreamInterrupt = 0xc,
}

impl<'a> Blocks<'a> {
    fn at(memory: View<'a>, input: u64, output: u64) -> Self {
        Self {
            memory,
            input: SHARED + input,
            output: SHARED + output,
        }
    }

    pub(super) fn global(memory: View<'a>) -> Self {
        Self::at(memory, 0x400, 0x800)
    }

    pub(super) fn group(memory: View<'a>, slot: usize) -> Self {
        let offset = 0x100 * slot as u64;
        Self::at(memory, 0x2000 + offset, 0x3000 + offset)
    }

    pub(super) fn stream(memory: View<'a>, slot: usize, stream: usize) -> Self {
        let offset = 0x100 * (slot * STREAMS + stream) as u64;
        Self::at(memory, 0x4000 + offset, 0x8000 + offset)
    }

    pub(super) fn get<T: vm_memory::AtomicAccess>(&self, field: u64) -> Result<T, Unmapped> {
        self.memory.load(self.input + field)
    }

    pub(super) fn put<T: vm_memory::AtomicAccess>(
        &self,
        field: u64,
        value: T,
    ) -> Result<(), Unmapped> {
        self.memory.store(self.output + field, value)
    }

    /// Reads what [`Self::put`] has written.
    pub(super) fn shown<T: vm_memory::AtomicAccess>(&self, field: u64) -> Result<T, Unmapped> {
        self.memory.load(self.output + field)
    }

    pub(super) fn request(&self) -> Result<u32, Unmapped> {
        self.get(Handshake::Request as u64)
    }

    fn answer(&self, word: Handshake) -> Result<u32, Unmapped> {
        self.shown(word as u64)
    }

    pub(super) fn outstanding(&self, word: Handshake) -> Result<u32, Unmapped> {
        Ok(self.get::<u32>(word as u64)? ^ self.answer(word)?)
    }

    pub(super) fn toggle(&self, word: Handshake, bits: u32) -> Result<(), Unmapped> {
        self.put(word as u64, self.answer(word)? ^ bits)
    }

    /// Makes the events `bits` outstanding, if they are not already.
    pub(super) fn signal(&self, word: Handshake, bits: u32) -> Result<(), Unmapped> {
        self.toggle(word, bits & !self.outstanding(word)?)
    }

    /// Writes the control block at `address`: `before`, where these blocks are, and `after`.
    fn describe(&self, address: u64, before: &[u64], after: &[u64]) -> Result<(), Unmapped> {
        let words = [before, &[self.input, self.output], after].concat();
        let mut fields = (address..).step_by(4).zip(words);
        fields.try_for_each(|(address, word)| self.memory.store(address, word as u32))
    }
}

/// Fills in the control blocks, which tell the driver what there is and where.
pub(super) fn publish(memory: View<'_>, architecture: u8) -> Result<(), Unmapped> {
    const VERSION: u64 = 0x0101_0000;
    const SUSPEND_SIZE: u64 = 4096;
    // Compute, fragment and tiler work; eight scoreboard slots.
    let stream_features = 0x7_0800 | u64::from(register_count(architecture) - 1);

    Blocks::global(memory).describe(SHARED, &[VERSION, 0], &[SLOTS as u64, GROUP_STRIDE])?;
    for slot in 0..SLOTS {
        let control = SHARED + 0x1000 + GROUP_STRIDE * slot as u64;
        let limits = [SUSPEND_SIZE, SUSPEND_SIZE, STREAMS as u64, STREAM_STRIDE];
        Blocks::group(memory, slot).describe(control, &[0], &limits)?;
        for stream in 0..STREAMS {
            let control = control + 0x40 + STREAM_STRIDE * stream as u64;
            Blocks::stream(memory, slot, stream).describe(control, &[stream_features], &[])?;
        }
    }
    Ok(())
}
