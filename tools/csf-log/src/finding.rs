// SPDX-License-Identifier: GPL-2.0

//! A root cause, in the one form from which text, JSON and graphs are printed.
//!
//! It comes from the analysis of a snapshot ([`Verdicts::of`]), or from saved text (`parse::why`).

use crate::status::Status;
use csf_core::findings::{Analysis, Verdict};
use csf_core::snapshot::{Root, Snapshot};
use csf_core::text::why::{self, Key, Line, Owner, Phrase, Role, Sink};
use std::fmt::{self, Display};

/// One root cause.
#[derive(Debug, PartialEq, Eq)]
pub struct Finding {
    /// What kind of cause it is.
    pub verdict: Token,
    /// One sentence for people.
    pub summary: String,
    /// What is at fault.
    pub root: Root,
    /// The root, then the queues that it holds up.
    pub queues: Vec<Member>,
    /// Counts of queues that are not listed, in words.
    pub left_out: Vec<String>,
}

/// What follows `verdict:`.
#[derive(Debug, PartialEq, Eq)]
pub enum Token {
    /// A verdict that this program can draw too.
    Known(Verdict),
    /// One that a later module has added.
    Later(String),
}

/// A queue of a [`Finding`].
#[derive(Debug, PartialEq, Eq)]
pub struct Member {
    /// Its name.
    pub name: Root,
    /// Its part in the finding.
    pub role: Role,
    /// Its owner's id.
    pub pid: Option<u32>,
    /// Its owner's name, escaped as in the report.
    pub process: Option<String>,
    /// The queues that it stands behind, nearest first.
    pub chain: Vec<Root>,
    /// The last of those, if `chain` stops short of it.
    pub chain_end: Option<Root>,
    /// What it waits for, and the state that it is in.
    pub details: Vec<Detail>,
}

/// A line about a [`Member`].
#[derive(Debug, PartialEq, Eq)]
pub struct Detail {
    /// What the line is about.
    pub key: Key,
    /// The words for people.
    pub text: String,
    /// For a wait, the state of what is awaited.
    pub remark: Option<String>,
}

/// All that one `csf_sync_why` says.
#[derive(Default)]
pub(crate) struct Verdicts {
    pub(crate) findings: Vec<Finding>,
    pub(crate) notes: Vec<String>,
    /// There are no findings, since no queue has work.
    idle: bool,
    /// There are none, but queues could not be read.
    pub(crate) nothing_read: bool,
}

impl Finding {
    /// Returns the word that follows `cause:`, if more than a wait holds the root.
    pub fn cause(&self) -> Option<&str> {
        let root = self
            .queues
            .iter()
            .find(|member| member.role == Role::Root)?;
        let line = root
            .details
            .iter()
            .find(|detail| detail.key == Key::Cause)?;
        line.text.split(' ').next()
    }

    /// Says whether its queues are stuck.
    pub fn status(&self) -> Status {
        match self.verdict {
            // Whatever the verdict, a job has died of it or is about to.
            _ if self.cause().is_some() => Status::Stuck,
            Token::Known(Verdict::Running) => Status::NotStuck,
            Token::Known(Verdict::Unknown) | Token::Later(_) => Status::Undecided,
            Token::Known(_) => Status::Stuck,
        }
    }
}

impl Token {
    /// Returns the word.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Known(verdict) => verdict.token(),
            Self::Later(word) => word,
        }
    }
}

impl Member {
    pub(crate) fn new(role: Role, name: Root, owner: Owner<'_>) -> Self {
        Self {
            name,
            role,
            pid: owner.pid,
            process: owner.name.map(|name| name.to_string()),
            chain: Vec::new(),
            chain_end: None,
            details: Vec::with_capacity(4),
        }
    }

    pub(crate) fn owner(&self) -> Owner<'_> {
        Owner {
            pid: self.pid,
            name: self.process.as_ref().map(|name| -> &dyn Display { name }),
        }
    }
}

impl Verdicts {
    /// Analyses `snapshot` as the module would.
    pub(crate) fn of(snapshot: &Snapshot) -> Self {
        let mut verdicts = Self::default();
        let analysis = Analysis::new(snapshot);
        if !analysis.is_ok_and(|it| why::explain(&mut verdicts, &it).is_ok()) {
            (verdicts.notes).push("There is no memory to work out the verdicts.".into());
        }
        verdicts
    }

    /// Tells whether there is a finding, or a line which says that there is none.
    pub(crate) fn has_begun(&self) -> bool {
        self.idle || self.nothing_read || !self.findings.is_empty()
    }

    pub(crate) fn add_finding(&mut self, verdict: Token, root: Root, summary: String) {
        self.findings.push(Finding {
            verdict,
            summary,
            root,
            queues: Vec::with_capacity(1),
            left_out: Vec::new(),
        });
    }

    pub(crate) fn last_member(&mut self) -> Option<&mut Member> {
        self.findings.last_mut()?.queues.last_mut()
    }
}

fn string(phrase: Phrase<'_>) -> Result<String, fmt::Error> {
    let mut text = String::new();
    phrase(&mut text).map(|()| text)
}

/// Fails for a line that belongs under a finding or a member, if there is none.
impl Sink for Verdicts {
    fn take(&mut self, line: Line<'_>) -> fmt::Result {
        match line {
            Line::Verdict {
                verdict,
                root,
                summary,
            } => self.add_finding(Token::Known(verdict), root, string(summary)?),
            Line::Member { role, name, owner } => {
                let finding = self.findings.last_mut().ok_or(fmt::Error)?;
                finding.queues.push(Member::new(role, name, owner));
            }
            Line::Detail { key, text, remark } => {
                self.last_member().ok_or(fmt::Error)?.details.push(Detail {
                    key,
                    text: string(text)?,
                    remark: remark.map(string).transpose()?,
                });
            }
            Line::Chain(chain) => {
                let member = self.last_member().ok_or(fmt::Error)?;
                (member.chain, member.chain_end) = (chain.links.into(), chain.end);
                member.details.push(Detail {
                    key: Key::Chain,
                    text: string(&|out| chain.write(out))?,
                    remark: None,
                });
            }
            Line::MembersLeftOut(count) => {
                let finding = self.findings.last_mut().ok_or(fmt::Error)?;
                finding.left_out.push(string(count)?);
            }
            Line::FindingsLeftOut(count) => {
                (self.notes).push(format!("The log leaves out {}.", string(count)?));
            }
            Line::Idle => self.idle = true,
            Line::NothingRead => self.nothing_read = true,
            Line::Note(note) => self.notes.push(string(note)?),
        }
        Ok(())
    }
}
