// SPDX-License-Identifier: GPL-2.0

//! Copies instructions out of GPU memory, one bounded piece at a time.

use super::budget::{Budget, Meter};
use crate::analysis::capture::isa::INSTRUCTION_SIZE;
use crate::analysis::capture::page_table::{GpuMemory, PAGE_SIZE};
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::Truncation;
use core::ops::Range;

/// How many pieces are kept beside the current one, so that a return or a loop need not read its
/// instructions again.
const SPARE_PIECES: usize = 7;

/// Instructions from within one page, which is readable as a whole or not at all.
#[derive(Default)]
struct Piece {
    addresses: Range<u64>,
    /// Empty, or as large as a page. Words, unlike bytes, are aligned, so the kernel can load each
    /// with one machine instruction.
    words: List<u64>,
}

#[derive(Default)]
pub(super) struct Code {
    current: Piece,
    /// The other cached pieces, most recently used first.
    spare: List<Piece>,
    /// Where each piece that was read starts.
    pub(super) pieces_read: List<u64>,
}

impl Code {
    /// Makes a piece with the instruction at the aligned `address` the current one, and returns
    /// the addresses that it covers. What is read anew lies within `buffer`.
    #[inline(always)]
    pub(super) fn select(
        &mut self,
        address: u64,
        buffer: Range<u64>,
        memory: &mut dyn GpuMemory,
        meter: &mut Meter<'_>,
    ) -> Result<Range<u64>, Truncation> {
        if !self.current.addresses.contains(&address) {
            self.replace(address, buffer, memory, meter)?;
        }
        Ok(self.current.addresses.clone())
    }

    /// Returns the instruction at `offset` in the current piece.
    #[inline(always)]
    pub(super) fn word(&self, offset: u64) -> Result<u64, Truncation> {
        let word = (self.current.words).get((offset / INSTRUCTION_SIZE) as usize);
        Ok(u64::from_le(*word.ok_or(Truncation::Malformed)?))
    }

    #[inline(never)]
    fn replace(
        &mut self,
        address: u64,
        buffer: Range<u64>,
        memory: &mut dyn GpuMemory,
        meter: &mut Meter<'_>,
    ) -> Result<(), Truncation> {
        let kept = (self.spare.iter()).position(|piece| piece.addresses.contains(&address));
        if kept.is_none() && self.spare.len() < SPARE_PIECES && !self.current.words.is_empty() {
            self.spare.push(Piece::default())?;
        }
        // Rotate the current piece to the front of the spares. The piece that comes out is the
        // wanted one or, if that is not cached, the least recently used, whose memory is reused.
        for piece in (self.spare.iter_mut()).take(kept.map_or(usize::MAX, |index| index + 1)) {
            core::mem::swap(piece, &mut self.current);
        }
        if kept.is_some() {
            return meter.spend(SPARE_PIECES as u32);
        }

        let page = address - address % PAGE_SIZE;
        let addresses = buffer.start.max(page)..buffer.end.min(page.saturating_add(PAGE_SIZE));
        let size = addresses.end.saturating_sub(addresses.start) as usize;
        meter.spend(Budget::READ)?;
        meter.spend(size as u32 / Budget::READ)?;
        let piece = &mut self.current;
        piece.addresses = 0..0;
        if piece.words.is_empty() {
            piece.words = List::filled(0, (PAGE_SIZE / INSTRUCTION_SIZE) as usize)?;
        }
        if !addresses.contains(&address) {
            return Err(Truncation::Malformed);
        }
        let bytes = piece.words.as_bytes_mut().get_mut(..size);
        memory.read(addresses.start, bytes.ok_or(Truncation::Malformed)?)?;
        self.pieces_read.push(addresses.start)?;
        piece.addresses = addresses;
        Ok(())
    }
}
