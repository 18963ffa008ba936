// SPDX-License-Identifier: GPL-2.0

//! Provokes each way in which a job dies, with streams that are submitted straight to Panthor.
//!
//! A scene sets the failure off and returns the facts about it. The order of events is left to the
//! model's [`Behaviour`](crate::model::Behaviour).

mod firmware;
mod heap;
mod memory;
mod scene;
mod stream;
mod work;

pub use firmware::Reset;
pub use heap::{HeapCourse, HeapScene};
pub use memory::{Accessor, BadAccess, Target};
pub use scene::{Cast, Scene};
pub use stream::{BadInstruction, StreamMistake};
pub use work::{Batch, OddRun};
