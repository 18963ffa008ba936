// SPDX-License-Identifier: GPL-2.0

//! Joins the lines of reports that a mail program or a terminal has broken.
//!
//! A break is only believed where the next word would not have fitted, in a text whose lines are
//! all short. Mail programs break at spaces, and terminals anywhere. The breaks so far show
//! which of the two it was: a terminal always breaks at the same column.

use super::lines::Line;
use super::stamp::Stamp;
use crate::limits::LINE_BYTES;
use crate::recognise::{anchored, speaker, Anchor, LATER_LINES};
use std::ops::RangeInclusive;

/// The columns at which lines are broken.
const COLUMNS: RangeInclusive<usize> = 60..=132;

/// The columns at which a first break is more likely a terminal's than a mail program's.
const TERMINAL_COLUMNS: [usize; 4] = [80, 100, 120, 132];

/// How the words of an operation's line start.
const FIELDS: &str = "| queue: exec: cmd: slot: obj: live_value: op: arg_value: timeline_name: \
                      timeline_context: fence_seqno: status: path: at: cs_insert: cs_extract:";

/// Returns the marks of quoted mail that start `line`, with the space behind them.
pub(crate) fn quoting(line: &str) -> &str {
    let marks = &line[..line.bytes().take_while(|byte| b"> ".contains(byte)).count()];
    let last = marks.bytes().rposition(|byte| byte == b'>');
    let end = last.map_or(0, |last| last + 2);
    &marks[..end.min(marks.len())]
}

/// How a line would join the line above it, if the two were one before they were wrapped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Joint {
    /// A space shows on one side of the break.
    AtSpace,
    /// The break is at a column where terminals break, so it is probably within a word.
    AtTerminalColumn,
    /// Nothing shows whether a space was dropped.
    Unclear,
}

/// The end of a line, by which the readers of reports and of drivers' messages both judge a break.
#[derive(Clone, Copy, Default)]
pub(crate) struct LineEnd {
    /// The line's length with the spaces at its end.
    width: usize,
    /// Its length without them.
    length: usize,
}

impl LineEnd {
    /// Measures `line`, less the first `skipped` bytes.
    pub(crate) fn of(line: &Line, skipped: usize) -> Self {
        let (width, length) = (line.width - skipped, line.text.len() - skipped);
        Self { width, length }
    }

    /// Returns how `next` may go on with this line, in a text that has a line of `widest` columns. It
    /// cannot if its first word would have fitted.
    pub(crate) fn joint(self, next: &str, widest: usize) -> Option<Joint> {
        let unbroken = self.width + 1 + next.split_ascii_whitespace().next()?.len();
        if unbroken < widest.max(*COLUMNS.start()) || self.length > *COLUMNS.end() {
            None
        } else if self.width != self.length || next.starts_with(' ') {
            Some(Joint::AtSpace)
        } else if TERMINAL_COLUMNS.contains(&self.width) {
            Some(Joint::AtTerminalColumn)
        } else {
            Some(Joint::Unclear)
        }
    }
}

/// Holds a line back until it is seen whether the next one goes on with it.
#[derive(Default)]
pub(crate) struct Unwrapper {
    held: Option<Line>,
    /// The end of the held line's last piece.
    end: LineEnd,
    widest: usize,
    last_break: usize,
    breaks_at_spaces: bool,
}

impl Unwrapper {
    pub(crate) fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    /// Forgets what it has learnt, since the next lines may come from elsewhere.
    pub(crate) fn start_afresh(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn release(&mut self) -> Option<Line> {
        self.held.take()
    }

    /// Lets go of a line that can start no report.
    pub(crate) fn drop_foreign(&mut self) {
        (self.held).take_if(|held| {
            speaker(&held.text).is_none() && anchored(&held.text).is_none() && !held.overlong
        });
    }

    /// Tells whether the text is known not to be wrapped, now that it has `line`.
    pub(crate) fn lets_pass(&mut self, line: &Line) -> bool {
        if line.text.len() > self.widest {
            self.widest = self.widest.max(line.text.len() - quoting(&line.text).len());
        }
        self.widest > *COLUMNS.end()
    }

    /// Takes `line`, and returns the one before it if that is whole.
    pub(crate) fn take(&mut self, line: &Line) -> Option<Line> {
        let marks = quoting(&line.text).len();
        let rest = &line.text[marks..];
        let mut whole = self.held.take();
        let joint = self.end.joint(rest, self.widest);
        let continued = whole.take_if(|held| joint.is_some() && self.is_continued(held, rest));
        self.held = match continued.zip(joint) {
            Some((mut held, joint)) => {
                if !self.is_within_word(joint, &held.text, rest) {
                    held.text.push(' ');
                }
                held.text.push_str(rest.trim_start());
                (held.unterminated, self.last_break) = (line.unterminated, self.end.width);
                Some(held)
            }
            None => Some(line.clone()),
        };
        self.end = LineEnd::of(line, marks);
        whole
    }

    /// Tells whether `next` reads like the rest of `held`, and not like a line of its own.
    fn is_continued(&self, held: &Line, next: &str) -> bool {
        let word = next.split_ascii_whitespace().next().unwrap_or_default();
        if held.text.len() > LINE_BYTES {
            return false;
        }
        let has_prefix = |line| Stamp::of(line).is_some() || speaker(line).is_some();
        let is_wrapped_text = self.last_break != 0;
        let may_follow = match is_operation(&held.text) {
            true => {
                word.contains(|character: char| character.is_ascii_digit())
                    || next.split(' ').any(starts_field)
                    || is_wrapped_text
            }
            false => is_wrapped_text || has_prefix(&held.text) || lacks_its_end(&held.text),
        };
        may_follow
            && !has_prefix(next)
            && !LATER_LINES
                .iter()
                .any(|start| next.trim_start().starts_with(start))
            && (has_prefix(&held.text) || !starts_line_of_file(next.trim_start()))
    }

    fn is_within_word(&mut self, joint: Joint, before: &str, after: &str) -> bool {
        let width = self.end.width;
        self.breaks_at_spaces |= width + 1 < self.widest;
        if self.breaks_at_spaces || joint == Joint::AtSpace || starts_field(after) {
            return false;
        }
        width == self.last_break || joint == Joint::AtTerminalColumn || is_operation(before)
    }
}

fn is_operation(line: &str) -> bool {
    anchored(line).is_some_and(|found| found.0 == Anchor::Operation)
}

fn starts_field(word: &str) -> bool {
    FIELDS.split(' ').any(|field| word.starts_with(field))
}

/// Tells whether `line` is of a kind that has a fixed last character, and lacks that.
fn lacks_its_end(line: &str) -> bool {
    anchored(line).is_some_and(|(anchor, _, body)| match anchor {
        Anchor::Record => !body.ends_with(';'),
        _ => body.starts_with("verdict:") && !body.ends_with('.'),
    })
}

/// Tells whether `text` is how a line starts in a file whose lines have no prefix.
fn starts_line_of_file(text: &str) -> bool {
    if let Some((anchor, ..)) = anchored(text) {
        return anchor != Anchor::Fragment;
    }
    let is_key = |key: &str| {
        key.len() <= 16
            && key
                .chars()
                .all(|character| character.is_alphabetic() || "_ ".contains(character))
    };
    text.split_once(": ").is_some_and(|(key, _)| is_key(key))
        || ["csf.", "cause:", "[", "```", "Ctx ", "CPU Queues", "---"]
            .iter()
            .any(|start| text.starts_with(start))
        || text
            .split_once(',')
            .is_some_and(|(cell, _)| cell.parse::<u8>().is_ok())
}
