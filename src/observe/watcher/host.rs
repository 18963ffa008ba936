// SPDX-License-Identifier: GPL-2.0

//! What the watcher needs of the system around it.

use crate::analysis::collections::list::Shared;
use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::{Process, Selection, Snapshot};
use crate::analysis::text::report::Trigger;
use crate::observe::clock::Clock;
use crate::observe::coverage::Coverage;
use crate::observe::driver::JobHandle;
use crate::observe::error::Result;
use crate::observe::survey::{Settings, Survey};

/// The system that a watcher runs in: the module, or a test's script.
pub trait Host {
    /// A reference to one of the GPU's jobs.
    type Job: JobHandle;

    /// Returns the source of time.
    fn clock(&self) -> &dyn Clock;

    /// Returns the settings as they are now.
    fn settings(&self) -> Settings;

    /// Surveys the GPU's queues.
    fn survey(&self) -> Result<Survey<Self::Job>>;

    /// Takes a snapshot of the whole device, unless there is no memory at all.
    fn snapshot(&self, coverage: Coverage<'_>) -> Option<Shared<Snapshot>>;

    /// Asks the limit on reports to admit one more, which is then made at once. The watcher asks
    /// first where it can, so that it takes no snapshot for a report that is refused.
    fn admit(&self, share: Share) -> bool;

    /// Makes a report that has been admitted.
    fn report(&self, trigger: &Trigger, content: &Content<'_>);
}

/// Whose part of the limit a report counts against.
#[derive(Clone, Copy, Default)]
pub enum Share {
    /// Nobody's: it is the report of a hang.
    #[default]
    Common,
    /// That of a program which has faulted.
    Program(Process),
    /// That of the GPU itself, for a reset or a fault that names no program.
    Gpu,
}

impl Share {
    /// Says whether two reports count against the same program, or both against the GPU.
    pub fn is_same(self, other: Self) -> bool {
        match (self, other) {
            // A shell's loop starts a program anew each time, so the name counts as well as the pid.
            (Self::Program(one), Self::Program(other)) => {
                one.pid == other.pid || one.name == other.name
            }
            (Self::Gpu, Self::Gpu) => true,
            _ => false,
        }
    }
}

/// What a report tells.
pub struct Content<'a> {
    /// The state of the device, if there was memory for it.
    pub snapshot: Option<&'a Shared<Snapshot>>,
    /// Its verdicts, if there was memory for them.
    pub analysis: Option<&'a Analysis<'a>>,
    /// The queues that the log shows.
    pub shown: Selection<'a>,
}
