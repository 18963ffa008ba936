// SPDX-License-Identifier: GPL-2.0

//! Panthor's records of its clients, groups and jobs.
//!
//! All knowledge of that driver's structures, locks and function names is below here.
//!
//! Panthor waits for memory under its mutexes, and our callers may not. So each is only ever tried,
//! and the caller decides how long to go on trying.

mod binds;
mod buffers;
mod clients;
mod device;
mod firmware;
mod group;
mod handles;
mod heap;
mod jobs;
mod layout;
mod locking;
mod queue;
#[cfg(syncobj_records)]
mod sync_objects;
mod vm;
mod witness;

pub use binds::BindQueue;
pub use buffers::Buffer;
pub use clients::{Client, Clients, OpenFile, Search};
pub use device::{Mismatch, Panthor};
pub use firmware::{Handshake, Interface};
pub use group::{Comm, Ending, Group};
pub use heap::Heap;
pub(super) use jobs::queued;
pub use jobs::{Job, JobBuffer, JobList, Place, RunningJob};
pub use locking::Busy;
pub use queue::{Queue, SyncWait};
#[cfg(syncobj_records)]
pub use sync_objects::{Sleeper, SyncObject, WaitCallback};
pub use vm::{Mapping, MappingFlags, Mappings, Vm, VmId};
pub(super) use witness::Scene;
pub use witness::{ReadRegister, Sight, Slots, Subject, Witness};
