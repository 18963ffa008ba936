// SPDX-License-Identifier: GPL-2.0

//! A page fault just after a timeout, which may be of the work that was ended or of other work.
//!
//! Panthor's page fault names no process, so only what is logged later can tell. Until then the
//! fault counts as an after-effect of the timeout, and the other reading is kept here.

use super::grouping::relation;
use super::incident::{Incident, Relation};
use super::message::{Kind, Message};

/// The two incidents into which a timeout's incident splits, if its last page fault is of other work.
pub(super) struct Doubt {
    timeout: Incident,
    pub(super) page_fault: Incident,
}

impl Doubt {
    /// Keeps `doubt` up to date with a `message` that is about to be added to `incident`.
    pub(super) fn follow(
        doubt: &mut Option<Box<Self>>,
        incident: &Incident,
        message: &Message,
        role: Relation,
    ) {
        let is_doubtful = message.kind() == Kind::PageFault
            && message.process().is_none()
            && !message.is_wiped()
            && matches!(
                incident.first.kind(),
                Kind::JobTimeout | Kind::ProgressTimeout
            );
        match doubt {
            Some(it) if !is_doubtful => it.timeout.add(message, role),
            Some(it) if relation(&it.page_fault, message) == Some(Relation::Repeat) => {
                it.page_fault.add(message, Relation::Repeat);
            }
            _ if is_doubtful => {
                *doubt = Some(Box::new(Self {
                    timeout: incident.clone(),
                    page_fault: Incident::new(message.clone()),
                }));
            }
            _ => {}
        }
    }

    /// Tells whether `message` is the bus fault that the page fault caused in another program's stream.
    pub(super) fn is_settled_by(&self, message: &Message) -> bool {
        relation(&self.page_fault, message) == Some(Relation::Witness)
            && relation(&self.timeout, message).is_none()
    }

    /// Takes the page fault out of `incident`, and returns it.
    pub(super) fn split(self, incident: &mut Incident) -> Incident {
        *incident = Incident {
            report: incident.report.take(),
            may_be_reversed: incident.may_be_reversed,
            ..self.timeout
        };
        self.page_fault
    }
}
