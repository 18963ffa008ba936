// SPDX-License-Identifier: GPL-2.0

//! What the firmware has written for the driver, however old it is.

use gpu_stream::Exception;
use serde::{Deserialize, Serialize};

/// A slot's output blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotWords {
    /// At 0x10: the cores held for compute in bits 7:0, fragment 15:8 and tiling 19:16.
    pub cores_held: u32,
    /// At 0x1C: the [`Engine`](crate::Engine) whose progress timer last expired.
    pub late_engine: u32,
    /// Its streams.
    pub streams: Vec<StreamWords>,
}

/// A stream's output block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamWords {
    /// The events that the driver has not acknowledged: bit 26 is a request for a chunk.
    pub events: u32,
    /// At 0x40.
    pub command_pointer: u64,
    /// At 0x48: the awaited slots are bits 15:0.
    pub wait: u32,
    /// At 0x4C.
    pub resources: u32,
    /// At 0x5C.
    pub busy_slots: u32,
    /// At 0x60.
    pub blocked_reason: u32,
    /// At 0x80 and 0x88.
    pub fault: Exception,
    /// At 0x84 and 0x90.
    pub fatal: Exception,
    /// At 0xC0, 0xC4 and 0xCC: the passes begun, tiled and drawn.
    pub passes: [u32; 3],
    /// At 0xD0.
    pub heap: u64,
}
