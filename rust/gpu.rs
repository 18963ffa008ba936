// SPDX-License-Identifier: GPL-2.0

//! A Mali CSF GPU that another driver owns, for as long as that driver is bound.
//!
//! Nothing here links to DRM or to the driver, so the module loads and stays loaded without them.

mod binding;
mod bound;
mod event;
#[cfg(CONFIG_TRACEPOINTS)]
mod job_probe;
mod no_records;
mod notifier;
#[cfg_attr(not(panthor_records), path = "gpu/records_not_built.rs")]
mod records;
mod registers;
mod sync_probes;

pub use binding::{Binding, BindingData, BindingGuard};
pub use bound::BoundGpu;
pub use event::{Event, Listener};
pub use no_records::NoRecords;
pub use notifier::Registration;
pub use registers::Awake;
pub use sync_probes::SyncProbes;
