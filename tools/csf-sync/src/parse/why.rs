// SPDX-License-Identifier: GPL-2.0

//! The text of `csf_sync_why`, whether the module wrote it or this program's copy of its analysis.

use super::{decimal, not, queue_id, too_many, Parsed, Words};
use crate::limits::{VERDICT_BYTES, VERDICT_LINES};
use crate::report::{Detail, Finding, Member, Role};
use csf_analysis::findings::{Analysis, Verdict};
use csf_analysis::snapshot::Snapshot;

pub(crate) const CHAIN: &str = "chain";

/// The keys of the lines that say what a queue waits for.
pub(crate) const WAIT_KEYS: [&str; 3] = ["waits for", "will wait for", "and for"];

const STATE_KEYS: [&str; 7] = [
    CHAIN,
    "health",
    "error word",
    "inferred",
    "progress",
    "ring",
    "cut short",
];

/// Tells whether what follows a `verdict:` is ours, if damaged, and not a firewall's.
pub(crate) fn is_verdict_line(rest: &str) -> bool {
    let (token, rest) = rest.split_once(' ').unwrap_or((rest, ""));
    Verdict::ALL.iter().any(|known| known.token() == token)
        || (!token.is_empty() && queue_id(Words(rest).word()).is_ok())
}

/// Tells whether what follows a `verdict:` is the one verdict that names no queue.
fn is_blind(rest: &str) -> bool {
    rest.starts_with("unknown No queue ")
}

/// The verdicts so far.
#[derive(Default)]
pub(crate) struct Verdicts {
    pub(crate) findings: Vec<Finding>,
    pub(crate) notes: Vec<String>,
    /// The text says that there are no findings.
    idle: bool,
    /// It says that there are none because no queue could be read.
    pub(crate) blind: bool,
    /// The first line of the present finding, or of the present queue, was lost or damaged, so the
    /// lines below it have no place.
    lost_finding: bool,
    lost_member: bool,
    lines: usize,
    bytes: usize,
}

impl Verdicts {
    /// Analyses `snapshot` as the module would.
    pub(crate) fn of(snapshot: &Snapshot) -> Self {
        let mut verdicts = Self::default();
        let mut text = String::new();
        match Analysis::new(snapshot) {
            Ok(analysis) => _ = csf_analysis::text::why::write(&mut text, &analysis, &|_| true),
            Err(_) => text.push_str("note: There is no memory to work out the verdicts."),
        }
        for line in text.lines() {
            // The limits on the snapshot bound this text already.
            (verdicts.lines, verdicts.bytes) = (0, 0);
            let result = verdicts.add(line.trim_start());
            debug_assert_eq!(result, Some(Ok(())), "{line}");
        }
        verdicts
    }

    pub(crate) fn has_begun(&self) -> bool {
        self.idle || self.blind || !self.findings.is_empty()
    }

    /// Takes `line`, unless it has none of this text's keys.
    pub(crate) fn add(&mut self, line: &str) -> Option<Parsed<()>> {
        let (key, text) = line.split_once(':')?;
        let text = text.trim_start();
        let role = Role::ALL.into_iter().find(|role| role.key() == key);
        let detail = WAIT_KEYS
            .iter()
            .chain(&STATE_KEYS)
            .find(|&&known| known == key);
        let is_ours = match key {
            "verdict" | "note" | "left out" | "idle" => true,
            _ if role.is_some() => text.starts_with("GPU-") || text.starts_with("KCPU-"),
            _ => detail.is_some() && self.has_begun(),
        };
        is_ours.then(|| {
            self.count(line)?;
            match (key, role, detail) {
                (_, Some(role), _) => self.member(role, Words(text))?,
                (_, _, Some(key)) => self.detail(key, text)?,
                ("verdict", ..) if is_blind(text) => self.blind = true,
                ("verdict", ..) => self.finding(text)?,
                ("left out", ..) => self.left_out(text),
                ("idle", ..) => self.idle = true,
                _ => self.notes.push(text.into()),
            }
            Ok(())
        })
    }

    /// Keeps a line that has no key that is known.
    pub(crate) fn pass_on(&mut self, line: &str) -> Parsed<()> {
        self.count(line)?;
        self.notes.push(format!("The module also logged: {line}"));
        Ok(())
    }

    fn count(&mut self, line: &str) -> Parsed<()> {
        self.lines += 1;
        self.bytes = self.bytes.saturating_add(line.len());
        match (self.lines > VERDICT_LINES, self.bytes > VERDICT_BYTES) {
            (true, _) => too_many(VERDICT_LINES, "lines of verdicts"),
            (_, true) => too_many(VERDICT_BYTES, "bytes of verdicts"),
            _ => Ok(()),
        }
    }

    fn finding(&mut self, text: &str) -> Parsed<()> {
        self.lost_finding = true;
        let mut words = Words(text);
        let (verdict, summary) = (words.word(), words.0);
        let root = queue_id(words.word())?.to_string();
        self.findings.push(Finding {
            verdict: verdict.into(),
            summary: summary.into(),
            root,
            queues: Vec::with_capacity(1),
            left_out: Vec::new(),
        });
        self.lost_finding = false;
        match summary.ends_with('.') || summary.contains(". ") {
            true => Ok(()),
            false => not("", "the verdict's full stop"),
        }
    }

    fn member(&mut self, role: Role, mut words: Words<'_>) -> Parsed<()> {
        self.lost_member = true;
        let queue = queue_id(words.word())?.to_string();
        words.expect("of")?;
        let (pid, process) = owner(words.0)?;
        let finding = self.findings.last_mut();
        let is_rooted_here = |it: &&mut Finding| it.root == queue && it.queues.is_empty();
        self.lost_finding |= role == Role::Root && !finding.as_ref().is_some_and(is_rooted_here);
        let finding = finding.filter(|_| !self.lost_finding);
        let finding = finding.ok_or("the verdict above this line is missing")?;
        finding.queues.push(Member {
            queue,
            role,
            pid,
            process,
            behind: None,
            details: Vec::new(),
        });
        self.lost_member = false;
        Ok(())
    }

    fn detail(&mut self, key: &'static str, text: &str) -> Parsed<()> {
        let finding = self.findings.last_mut().filter(|_| !self.lost_member);
        let member = finding.and_then(|finding| finding.queues.last_mut());
        let member = member.ok_or("the queue's name above this line is missing")?;
        if key == CHAIN {
            let mut words = Words(text);
            if words.word() != member.queue {
                return not(text, &format!("a chain from {}", member.queue));
            }
            member.behind = Some(queue_id(words.field("->")?)?.to_string());
        }
        let text = text.into();
        member.details.push(Detail { key, text });
        Ok(())
    }

    fn left_out(&mut self, text: &str) {
        let of_a_finding = text.contains("victims") || text.contains("cycle");
        match self.findings.last_mut().filter(|_| of_a_finding) {
            Some(finding) => finding.left_out.push(text.into()),
            None => self.notes.push(format!("The log leaves out {text}.")),
        }
    }
}

fn owner(text: &str) -> Parsed<(Option<u32>, Option<String>)> {
    let named = text.strip_suffix(')');
    match (
        named.and_then(|text| text.split_once(" (pid ")),
        text.strip_prefix("pid "),
    ) {
        (Some((name, pid)), _) => Ok((Some(decimal(pid)?), Some(name.into()))),
        (_, Some(pid)) => Ok((Some(decimal(pid)?), None)),
        _ if text == "an unknown process" => Ok((None, None)),
        _ => not(text, "a process"),
    }
}
