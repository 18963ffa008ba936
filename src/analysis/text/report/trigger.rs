// SPDX-License-Identifier: GPL-2.0

//! The event that causes a report.

use crate::analysis::snapshot::name::Name;
use crate::analysis::snapshot::{FenceId, Process, QueueId, Root};
use crate::analysis::text::why::{Duration, Owner};
use core::fmt;

/// What caused a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trigger {
    /// The queue that is late, or the root of the fault or reset.
    pub subject: Root,
    /// Its owner, or the default if it has none that is known.
    pub process: Process,
    /// What has happened.
    pub event: Event,
}

/// What has happened to a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A KCPU queue has not signalled a fence in time.
    FenceOverdue {
        /// The oldest overdue fence.
        fence: FenceId,
        /// Its timeline.
        timeline: Name,
        /// Milliseconds since it was queued.
        waited_ms: u64,
    },
    /// A GPU queue with unfinished work has not moved.
    NoProgress {
        /// Milliseconds since it did.
        waited_ms: u64,
    },
    /// Panthor's timeout ends the queue's group.
    GroupTimedOut,
    /// The firmware's progress timer ends it.
    ProgressTimer,
    /// There has been a fault.
    Fault,
    /// The firmware has failed, or Panthor has reset the GPU.
    Reset,
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.event {
            Event::FenceOverdue { .. } => "fence-overdue",
            Event::NoProgress { .. } => "no-progress",
            Event::GroupTimedOut | Event::ProgressTimer => "group-timeout",
            Event::Fault => "fault",
            Event::Reset => "reset",
        };
        let (subject, owner) = (
            self.subject,
            Owner::of_root(self.subject, Some(&self.process)),
        );
        let (pid, context) = (self.process.pid, subject.id().map_or(0, QueueId::context));
        write!(
            f,
            "{kind} in context {pid}_{context}: {subject} of {owner} "
        )?;
        match &self.event {
            Event::FenceOverdue {
                fence,
                timeline,
                waited_ms,
            } => write!(
                f,
                "has not signalled fence {fence} on timeline {timeline} after {}",
                Duration(*waited_ms)
            ),
            Event::NoProgress { waited_ms } => {
                write!(f, "has not moved for {}", Duration(*waited_ms))
            }
            Event::GroupTimedOut => f.write_str("ran into Panthor's job timeout"),
            Event::ProgressTimer => f.write_str("ran into the firmware's progress timer"),
            Event::Fault => f.write_str("was stopped by a fault"),
            Event::Reset => f.write_str("needed a reset of the GPU"),
        }
    }
}
