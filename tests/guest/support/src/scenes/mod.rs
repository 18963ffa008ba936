// SPDX-License-Identifier: GPL-2.0

//! Failures of streams that are submitted straight to Panthor. They need the GPU model.

mod firmware;
mod heap;
mod memory;
mod scene;
mod stream;
mod work;

pub use firmware::{rebind, Reset};
pub use heap::{HeapCourse, HeapScene};
pub use memory::{Accessor, BadAccess, Target};
pub use scene::{Cast, Scene};
pub use stream::{BadInstruction, StreamMistake};
pub use work::{Batch, OddRun};
