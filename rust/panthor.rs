// SPDX-License-Identifier: GPL-2.0

//! Panthor's records of its clients, groups and jobs.
//!
//! All knowledge of that driver's structures, locks and function names is below here.
//!
//! Panthor waits for memory under its mutexes, and our callers may not. So each is only ever tried,
//! and the caller decides how long to go on trying.

mod clients;
mod device;
mod group;
mod jobs;
mod layout;
mod locking;
mod queue;

pub use clients::{Client, Clients};
pub use device::{Mismatch, Panthor};
pub use group::{Comm, Ending, Group, PageTables};
pub use jobs::{Job, JobBuffer, JobList, Place};
pub use locking::Busy;
pub use queue::{Queue, SyncWait};
