// SPDX-License-Identifier: GPL-2.0

//! Identifies a shader, which has neither a name nor a length, by its address and its code.

use crate::analysis::capture::page_table::GpuMemory;
use crate::analysis::snapshot::work::{Shader, Suspects};

// A program descriptor.
const TYPE_MASK: u32 = 0xf;
const TYPE_SHADER: u32 = 8;
const CODE_ADDRESS: u64 = 8;

/// Code is aligned to this, so a piece never crosses a page.
const PIECE: usize = 128;
/// The most pieces that are hashed.
const PIECES: u64 = 32;

/// The most descriptors that are read. A pass may have a thousand for a few shaders.
const MOST_DESCRIPTORS: usize = 32;

/// Puts the distinct shaders behind the `descriptors` into `suspects`. 0 is no descriptor.
pub(super) fn name(
    suspects: &mut Suspects,
    descriptors: impl Iterator<Item = u64>,
    memory: &mut dyn GpuMemory,
) {
    let mut seen = [0; MOST_DESCRIPTORS];
    for descriptor in descriptors.filter(|&descriptor| descriptor != 0) {
        match seen
            .iter_mut()
            .find(|entry| [0, descriptor].contains(entry))
        {
            Some(free @ 0) => *free = descriptor,
            Some(_) => continue,
            None => return suspects.has_more_shaders = true,
        }
        let Some(address) = code_address(descriptor, memory) else {
            continue;
        };
        let mut places = suspects.shaders.iter_mut();
        match places.find(|place| place.is_none_or(|named| named.address == address)) {
            Some(free @ None) => {
                let hash = hash(address, memory);
                *free = Some(Shader { address, hash });
            }
            Some(_) => {}
            None => return suspects.has_more_shaders = true,
        }
    }
}

fn code_address(descriptor: u64, memory: &mut dyn GpuMemory) -> Option<u64> {
    let is_shader = memory.read_u32(descriptor).ok()? & TYPE_MASK == TYPE_SHADER;
    let address = memory
        .read_u64(descriptor.checked_add(CODE_ADDRESS)?)
        .ok()?;
    (is_shader && address != 0).then_some(address)
}

/// Returns the 32-bit FNV-1a hash of the code, up to the zeros with which Mesa pads it.
fn hash(address: u64, memory: &mut dyn GpuMemory) -> Option<u32> {
    const BASIS: u32 = 0x811c_9dc5;
    const PRIME: u32 = 0x0100_0193;

    let (mut hash, mut piece) = (BASIS, [0; PIECE]);
    for index in 0..PIECES {
        let start = address.checked_add(index * PIECE as u64)?;
        if memory.read(start, &mut piece).is_err() {
            return (index != 0).then_some(hash);
        }
        for word in piece.chunks(size_of::<u64>()) {
            if word.iter().all(|&byte| byte == 0) {
                return Some(hash);
            }
            let mix = |hash: u32, &byte: &u8| (hash ^ u32::from(byte)).wrapping_mul(PRIME);
            hash = word.iter().fold(hash, mix);
        }
    }
    Some(hash)
}
