// SPDX-License-Identifier: GPL-2.0

//! Provokes each way in which a GPU job dies. Everything panics on failure.
//!
//! A scene sets the failure off and returns the facts about it. The order of events is left to the
//! caller's [`Behaviour`](guest_model::Behaviour).
//!
//! ```no_run
//! use gpu_stream::Access;
//! use guest_faults::raw::{Accessor, Batch, Cast, Scene, Target};
//!
//! let mut scene = Scene::new(Cast::default());
//! let target = Target::Freed { size: 4 << 20, offset: 0x100 };
//! let mistake = scene.page_fault(target, Accessor::Shader(Batch::default(), Access::Read), None);
//! assert_eq!(scene.incidents.page_fault().address, mistake.address);
//! ```

pub mod opengl;
pub mod raw;
pub mod vulkan;
