// SPDX-License-Identifier: GPL-2.0

//! The faults, timeouts and resets that the probes have seen.
//!
//! Panthor logs such an event and forgets it, and the firmware's words are lost as soon as the slot
//! is used again. So a [`witness`] inside Panthor copies them into a [`record`], which joins all that
//! follows from one first event. Snapshots add the records to their queues, and the watcher is given
//! a notice of each once it is complete.

mod heaps;
mod log;
mod record;
mod unmapped;
mod witness;

pub(super) use record::{GroupRecord, QueueRecord};
pub(super) use witness::Recorder;
