// SPDX-License-Identifier: GPL-2.0

//! Tells the lines of reports from all others, whatever prefix a log has given them.
//!
//! Most lines hold an *anchor*: words that nothing else logs. The rest start with a plain key, such
//! as `note:`, and count only behind the same *tag* as the last anchor: the last word of its prefix.

use crate::parse::why::is_verdict_line;
use aho_corasick::{AhoCorasick, MatchKind};
use std::ops::Range;
use std::sync::LazyLock;

/// What an anchor starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Anchor {
    FullReport,
    TimeoutReport,
    EndOfFullReport,
    EndOfTimeoutReport,
    /// The count of reports that the rate limit held back.
    LeftOut,
    Operation,
    /// The rest of an operation's line, without its start.
    Fragment,
    Verdict,
    Record,
    /// A heading of kbase's.
    Kbase,
}

const ANCHORS: &[(&str, Anchor)] = &[
    ("mali_csf_sync full report v", Anchor::FullReport),
    ("timeout report v", Anchor::TimeoutReport),
    ("end of full report", Anchor::EndOfFullReport),
    ("end of timeout report", Anchor::EndOfTimeoutReport),
    ("left out: ", Anchor::LeftOut),
    ("queue:GPU-", Anchor::Operation),
    ("queue:KCPU-", Anchor::Operation),
    ("live_value:", Anchor::Fragment),
    ("arg_value:", Anchor::Fragment),
    ("fence_seqno:0x", Anchor::Fragment),
    ("verdict:", Anchor::Verdict),
    ("root:GPU-", Anchor::Verdict),
    ("root:KCPU-", Anchor::Verdict),
    ("root:CPU-", Anchor::Verdict),
    ("waiter:CPU-", Anchor::Verdict),
    ("cycle:GPU-", Anchor::Verdict),
    ("cycle:KCPU-", Anchor::Verdict),
    ("peer:GPU-", Anchor::Verdict),
    ("peer:KCPU-", Anchor::Verdict),
    ("victim:GPU-", Anchor::Verdict),
    ("victim:KCPU-", Anchor::Verdict),
    ("idle: No queue", Anchor::Verdict),
    ("csf.device ", Anchor::Record),
    ("csf.queue ", Anchor::Record),
    ("KCPU Fence signal timeout detected", Anchor::Kbase),
    ("MALI_CSF_SYNC_DEBUGFS_VERSION", Anchor::Kbase),
    ("CSF KCPU queues sync info", Anchor::Kbase),
    ("CSF GPU queues sync info", Anchor::Kbase),
    ("CSF active groups status", Anchor::Kbase),
    ("CSF groups status", Anchor::Kbase),
    ("KCPU queues for ctx", Anchor::Kbase),
    ("GPU queues for group", Anchor::Kbase),
    ("GroupID, CSG NR", Anchor::Kbase),
    ("Bind Idx,", Anchor::Kbase),
];

/// No anchor has more bytes.
pub(crate) const LONGEST_ANCHOR: usize = 40;

/// The tag of the module's lines in the kernel log.
const MODULE_TAG: &str = "mali_csf_sync:";

static SEARCHER: LazyLock<AhoCorasick> = LazyLock::new(|| {
    AhoCorasick::builder()
        .match_kind(MatchKind::LeftmostFirst)
        .build(ANCHORS.iter().map(|anchor| anchor.0))
        .expect("the anchors are few and short")
});

pub(crate) fn find_anchor(text: &[u8]) -> Option<(Anchor, Range<usize>)> {
    let found = SEARCHER.find(text)?;
    Some((ANCHORS[found.pattern().as_usize()].1, found.range()))
}

/// Returns a line's first anchor, what precedes it, and the line from there on.
pub(crate) fn anchored(line: &str) -> Option<(Anchor, &str, &str)> {
    let (anchor, span) = find_anchor(line.as_bytes())?;
    let (prefix, body) = line.split_at(span.start);
    let rest = &line[span.end..];
    let is_ours = match anchor {
        // A buffer's label is a program's own text.
        _ if prefix.contains("buffer: ") && prefix.contains(", label \"") => false,
        Anchor::Verdict => !body.starts_with("verdict:") || is_verdict_line(rest),
        Anchor::LeftOut => rest.ends_with(" timeout reports"),
        Anchor::TimeoutReport => rest.starts_with(|next: char| next.is_ascii_digit()),
        Anchor::Fragment => ["0x", "(unavailable)", "|"]
            .iter()
            .any(|s| body.contains(s)),
        _ => true,
    };
    is_ours.then_some((anchor, prefix, body))
}

/// The last word of a prefix, without what changes from line to line.
#[derive(Default)]
pub(crate) struct Tag(String);

fn unquoted(line: &str) -> &str {
    line.trim_start_matches([' ', '>', '|', '`'])
}

fn shape(word: &str) -> impl Iterator<Item = char> + '_ {
    word.chars().filter(|c| !matches!(c, '0'..='9' | '['))
}

impl Tag {
    pub(crate) fn learn(&mut self, prefix: &str) {
        let word = unquoted(prefix).split_ascii_whitespace().next_back();
        self.0.clear();
        self.0.extend(shape(word.unwrap_or_default()));
    }

    pub(crate) fn is_the_modules(&self) -> bool {
        self.0.ends_with(MODULE_TAG)
    }

    /// Returns what follows each place in `line` at which its prefix could end.
    pub(crate) fn bodies<'a>(&'a self, line: &'a str) -> impl Iterator<Item = &'a str> {
        let mut rest = unquoted(line);
        let whole = self.0.is_empty().then_some(rest);
        let tagged = std::iter::from_fn(move || loop {
            let (word, after) = rest.split_once(' ')?;
            rest = after.trim_start();
            if shape(word).eq(self.0.chars()) {
                return Some(rest);
            }
            if self.0.is_empty() {
                return None;
            }
        });
        whole.into_iter().chain(tagged)
    }
}
