// SPDX-License-Identifier: GPL-2.0

//! The words of a line, and the values that all kinds of line share.

use super::error::{not, Parsed};
use csf_analysis::snapshot::name::Name;
use csf_analysis::snapshot::{QueueId, Truncation};
use std::str::FromStr;

pub(crate) fn decimal<T: FromStr>(text: &str) -> Parsed<T> {
    text.parse().or_else(|_| not(text, "a number in range"))
}

/// Parses hexadecimal digits, with or without `0x`.
pub(crate) fn hex<T: TryFrom<u64>>(text: &str) -> Parsed<T> {
    let value = u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok();
    let value = value.and_then(|value| value.try_into().ok());
    value.map_or_else(|| not(text, "a hexadecimal number in range"), Ok)
}

pub(crate) fn queue_id(text: &str) -> Parsed<QueueId> {
    let parse = || {
        let mut parts = text.split('-');
        let (kind, context) = (parts.next()?, parts.next()?.parse().ok()?);
        let id = match kind {
            "KCPU" => QueueId::Kcpu {
                context,
                queue: parts.next()?.parse().ok()?,
            },
            "CPU" => QueueId::Thread {
                context,
                tid: parts.next()?.parse().ok()?,
            },
            "GPU" => QueueId::Gpu {
                context,
                group: parts.next()?.parse().ok()?,
                index: parts.next()?.parse().ok()?,
            },
            _ => return None,
        };
        parts.next().is_none().then_some(id)
    };
    parse().map_or_else(|| not(text, "a queue's name"), Ok)
}

/// Undoes the escapes of a name.
pub(crate) fn name(text: &str) -> Name {
    Name::new(&unescaped(text))
}

pub(crate) fn unescaped(mut text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(&first) = text.as_bytes().first() {
        let digits = text.strip_prefix("\\x").and_then(|rest| rest.get(..2));
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 16).ok());
        bytes.push(escaped.unwrap_or(first));
        text = &text[if escaped.is_some() { 4 } else { 1 }..];
    }
    bytes
}

/// Returns the value that `text` names in `table`.
pub(crate) fn one_of<T: Copy>(text: &str, table: &[(&str, T)]) -> Parsed<T> {
    match table.iter().find(|entry| entry.0 == text) {
        Some(entry) => Ok(entry.1),
        None => {
            let names: Vec<_> = table.iter().map(|entry| entry.0).collect();
            not(text, &names.join(" or "))
        }
    }
}

pub(crate) fn truncation(text: &str) -> Parsed<Truncation> {
    let mut reasons = Truncation::ALL.into_iter();
    let reason = reasons.find(|reason| reason.to_string() == text);
    reason.map_or_else(|| not(text, "a reason for a cut"), Ok)
}

/// The part of a line that has not been parsed.
#[derive(Clone, Copy)]
pub(crate) struct Words<'a>(pub(crate) &'a str);

impl<'a> Words<'a> {
    pub(crate) fn word(&mut self) -> &'a str {
        let (word, rest) = self.0.split_once(' ').unwrap_or((self.0, ""));
        self.0 = rest.trim_start();
        word
    }

    /// Takes `key` and any spaces behind it, if it comes next.
    pub(crate) fn skip(&mut self, key: &str) -> bool {
        let rest = self.0.strip_prefix(key);
        self.0 = rest.map_or(self.0, str::trim_start);
        rest.is_some()
    }

    pub(crate) fn expect(&mut self, key: &str) -> Parsed<()> {
        match self.skip(key) {
            true => Ok(()),
            false => not(self.word(), &format!("\"{key}\"")),
        }
    }

    /// Takes `key`, and returns the word behind it.
    pub(crate) fn field(&mut self, key: &str) -> Parsed<&'a str> {
        self.expect(key).map(|()| self.word())
    }

    pub(crate) fn end(self) -> Parsed<()> {
        match self.0 {
            "" => Ok(()),
            rest => not(rest, "the end of the line"),
        }
    }
}
