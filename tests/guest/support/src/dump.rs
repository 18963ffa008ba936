// SPDX-License-Identifier: GPL-2.0

//! The GPU lines of `csf_sync`, parsed without the module's help.

use crate::debugfs::Context;
use std::fmt;

/// One operation of a GPU queue. `None` stands for `(unavailable)`, or for `slot:-`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields are those of the line")]
pub struct Line {
    pub context: u32,
    pub group: u32,
    pub index: usize,
    pub started: bool,
    pub cmd: String,
    pub slot: Option<u8>,
    pub object: Option<u64>,
    pub live: Option<u64>,
    pub op: String,
    pub argument: Option<u64>,
    pub conditional: bool,
}

fn number(text: &str) -> Option<Option<u64>> {
    if text == "(unavailable)" {
        return Some(None);
    }
    let digits = text
        .strip_prefix("0x")
        .filter(|digits| digits.len() == 16)?;
    u64::from_str_radix(digits, 16).ok().map(Some)
}

impl Line {
    fn parse(text: &str) -> Option<Self> {
        let operation = text.strip_suffix(" path:conditional");
        let mut words = operation.unwrap_or(text).split(' ');
        let mut field = |key: &str| words.next()?.strip_prefix(key);
        let mut name = field("queue:GPU-")?.split('-');
        let line = Self {
            context: name.next()?.parse().ok()?,
            group: name.next()?.parse().ok()?,
            index: name.next()?.parse().ok()?,
            started: ["P", "S"].binary_search(&field("exec:")?).ok()? == 1,
            cmd: field("cmd:")?.to_owned(),
            slot: match field("slot:")? {
                "-" => None,
                slot => Some(slot.parse().ok()?),
            },
            object: number(field("obj:")?)?,
            live: number(field("live_value:")?)?,
            op: field("|").and_then(|_| field("op:"))?.to_owned(),
            argument: number(field("arg_value:")?)?,
            conditional: operation.is_some(),
        };
        words.next().is_none().then_some(line)
    }
}

/// The text of a `csf_sync`, or of a report in the log.
pub struct Dump(pub String);

impl Dump {
    /// Reads the `csf_sync` of `context`.
    #[track_caller]
    pub fn read(context: Context) -> Self {
        Self(context.csf_sync())
    }

    /// Picks the operations out of the kernel log.
    pub fn from_log(log: &str) -> Self {
        let lines = log
            .lines()
            .filter_map(|line| line.strip_prefix("mali_csf_sync: "));
        let lines = lines.filter(|line| line.starts_with("queue:"));
        Self(lines.flat_map(|line| [line, "\n"]).collect())
    }

    /// Returns the operations of GPU queues. A malformed or truncated queue fails the test.
    #[track_caller]
    pub fn lines(&self) -> Vec<Line> {
        let lines = self
            .0
            .lines()
            .filter(|line| !line.starts_with("queue:KCPU-"));
        let lines: Option<_> = lines.map(Line::parse).collect();
        lines.unwrap_or_else(|| panic!("a line is no operation:\n{self}"))
    }

    /// Returns the operations of one queue.
    #[track_caller]
    pub fn queue(&self, group: u32, index: usize) -> Vec<Line> {
        let mut lines = self.lines();
        lines.retain(|line| (line.group, line.index) == (group, index));
        lines
    }
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
