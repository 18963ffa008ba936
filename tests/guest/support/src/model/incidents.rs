// SPDX-License-Identifier: GPL-2.0

//! What has truly gone wrong.

use super::mailbox::ask;
use crate::wait_for;
use gpu_mailbox::{Counters, Incident, PageFault, Place, Request, StreamFault, Work};

/// The model's incidents since this was made.
#[derive(Clone, Copy)]
pub struct Incidents {
    from: u64,
}

impl Incidents {
    /// Starts after those so far.
    pub fn from_now() -> Self {
        let from = ask::<Counters>(&Request::Counters).incidents;
        Self { from }
    }

    /// Returns them, oldest first.
    pub fn all(&self) -> Vec<Incident> {
        ask(&Request::Incidents { from: self.from })
    }

    /// Waits for the first that `pick` makes something of.
    #[track_caller]
    pub fn wait_for<T>(&self, what: &str, pick: impl Fn(Incident) -> Option<T>) -> T {
        wait_for(what, || self.all().into_iter().find_map(&pick))
    }

    /// Waits for the first page fault.
    #[track_caller]
    pub fn page_fault(&self) -> PageFault {
        self.wait_for("a page fault", |incident| match incident {
            Incident::PageFault(fault) => Some(fault),
            _ => None,
        })
    }

    /// Waits for the first endless shader to begin.
    #[track_caller]
    pub fn endless(&self) -> (Place, Work) {
        self.wait_for("an endless shader", |incident| match incident {
            Incident::Endless(place, work) => Some((place, work)),
            _ => None,
        })
    }

    /// Returns the streams' events so far.
    pub fn stream_faults(&self) -> Vec<StreamFault> {
        let pick = |incident| match incident {
            Incident::StreamFault(fault) => Some(fault),
            _ => None,
        };
        self.all().into_iter().filter_map(pick).collect()
    }
}
