// SPDX-License-Identifier: GPL-2.0

//! What the reader makes of one report.

use csf_analysis::findings::Verdict;
use csf_analysis::snapshot::Snapshot;
use csf_analysis::text::why;
use serde::Serialize;

/// The kind of text that a report was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    /// A devcoredump, or the file `report`.
    FullReport,
    /// A report in the kernel log.
    TimeoutReport,
    /// The lines of `csf_sync`.
    CsfSync,
    /// The text of `csf_sync_why`.
    CsfSyncWhy,
    /// A dump of Arm's kbase driver.
    Kbase,
}

/// What input says about its queues, from the best news to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// Every queue is idle or moving.
    NotStuck,
    /// No queue is seen to be stuck, but too little is known to say that none is.
    Undecided,
    /// Some queue is stuck.
    Stuck,
    /// Some input could not be read.
    Unreadable,
}

/// One report. All its text is printable ASCII.
#[derive(Debug, PartialEq, Eq)]
pub struct Report {
    /// The line of the input at which it starts, counted from 1.
    pub line: u64,
    /// What it was read from.
    pub format: Format,
    /// The kernel's release.
    pub kernel: Option<String>,
    /// The GPU's id.
    pub gpu: Option<String>,
    /// When it was made.
    pub time: Option<String>,
    /// The timeout that caused it.
    pub trigger: Option<String>,
    /// Where the module has kept the full report.
    pub saved_at: Option<String>,
    /// No line of it is known to be missing or damaged.
    pub complete: bool,
    /// Its root causes.
    pub findings: Vec<Finding>,
    /// What else a reader should know.
    pub notes: Vec<String>,
    /// Its queues and their operations, as far as it lists them.
    pub snapshot: Snapshot,
}

/// One root cause.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// The verdict's token.
    pub verdict: String,
    /// One sentence for people.
    pub summary: String,
    /// The name of the queue at fault.
    pub root: String,
    /// The root, then the queues that it holds up.
    pub queues: Vec<Member>,
    /// Counts of queues that are not listed.
    pub left_out: Vec<String>,
}

/// A queue of a [`Finding`].
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Member {
    /// Its name.
    pub queue: String,
    /// Its part in the finding.
    pub role: Role,
    /// Its owner's id.
    pub pid: Option<u32>,
    /// Its owner's name, escaped as in the report.
    pub process: Option<String>,
    /// The queue that it stands directly behind.
    pub behind: Option<String>,
    /// What it waits for, and the state that it is in.
    pub details: Vec<Detail>,
}

/// The part of a [`Member`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// The cause lies here.
    Root,
    /// It is in a cycle with the root.
    Cycle,
    /// It waits in vain for the same object or fence as the root.
    Peer,
    /// It is held up by the root or a peer.
    Victim,
}

/// A line about a [`Member`].
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Detail {
    /// What the line is about.
    pub key: &'static str,
    /// The words for people.
    pub text: String,
}

impl Report {
    pub(crate) fn new(format: Format, line: u64) -> Self {
        Self {
            line,
            format,
            kernel: None,
            gpu: None,
            time: None,
            trigger: None,
            saved_at: None,
            complete: true,
            findings: Vec::new(),
            notes: Vec::new(),
            snapshot: Snapshot::default(),
        }
    }

    /// Marks the report as incomplete, for this reason.
    pub(crate) fn lacks(&mut self, reason: &str) {
        self.complete = false;
        self.notes.push(format!("The log is incomplete: {reason}."));
    }

    pub(crate) fn may_lack_queues(&self) -> bool {
        why::is_blind(&self.snapshot) || !self.complete
    }

    /// Says whether something is stuck. A timeout is, unless its cause is known to be slow work.
    pub fn status(&self) -> Status {
        let seen = match self.may_lack_queues() {
            true => Status::Undecided,
            false => Status::NotStuck,
        };
        match self
            .findings
            .iter()
            .map(Finding::status)
            .fold(seen, Ord::max)
        {
            Status::Undecided if self.trigger.is_some() => Status::Stuck,
            status => status,
        }
    }
}

impl Finding {
    /// Says whether its queues are stuck.
    pub fn status(&self) -> Status {
        match Verdict::ALL
            .iter()
            .find(|known| known.token() == self.verdict)
        {
            Some(Verdict::Running) => Status::NotStuck,
            Some(Verdict::Unknown) | None => Status::Undecided,
            Some(_) => Status::Stuck,
        }
    }
}

impl Role {
    pub(crate) const ALL: [Self; 4] = [Self::Root, Self::Cycle, Self::Peer, Self::Victim];

    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Root => "root",
            Self::Cycle => "cycle",
            Self::Peer => "peer",
            Self::Victim => "victim",
        }
    }
}
