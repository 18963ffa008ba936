// SPDX-License-Identifier: GPL-2.0

//! From the JSON that `journalctl` prints to the lines that `dmesg` would.

use serde::Deserialize;
use std::io::Write;

/// Words that an entry holds even if its message is a list of numbers, or on a line of its own.
pub(super) const MARKS: [&str; 4] = [
    "\"MESSAGE\":[",
    "\"MESSAGE\": ",
    "\"MESSAGE\" :",
    "TONIC_TIMESTAMP\"",
];

/// No entry of the kernel's comes near this, even as a list of numbers.
const ENTRY_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
struct Entry {
    #[serde(rename = "MESSAGE")]
    message: Message,
    /// When the kernel logged it, in microseconds.
    #[serde(rename = "_SOURCE_MONOTONIC_TIMESTAMP")]
    logged: Option<String>,
    #[serde(rename = "__MONOTONIC_TIMESTAMP")]
    received: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Message {
    Text(String),
    /// It holds bytes that do not print.
    Bytes(Vec<u8>),
}

/// What a line has turned out to be.
pub(super) enum Taken {
    NotJson,
    /// Part of an entry that goes on.
    Field,
    /// The end of an entry, and the number of the line that has its message.
    Entry(Vec<u8>, u64),
}

/// Gathers an entry that has one field on each line.
#[derive(Default)]
pub(super) struct Journal {
    fields: Vec<u8>,
    message_line: u64,
}

impl Journal {
    pub(super) fn is_within_entry(&self) -> bool {
        !self.fields.is_empty()
    }

    /// Tells at a glance whether a line of plain text is no JSON.
    pub(super) fn passes_over(&self, line: &str) -> bool {
        let first = line.bytes().find(|byte| !matches!(byte, b' ' | b'>'));
        !self.is_within_entry() && !matches!(first, Some(b'{' | b'"' | b'd'))
    }

    pub(super) fn take(&mut self, line: &[u8], number: u64) -> Taken {
        // The last two start the entries of json-seq and json-sse.
        let start = line
            .iter()
            .position(|byte| !matches!(byte, b' ' | b'\t' | b'>' | 0x1e));
        let line = &line[start.unwrap_or(line.len())..];
        let line = line.strip_prefix(b"data: ").unwrap_or(line);
        let is_message = line.starts_with(b"\"MESSAGE\"");
        let is_field = || line.starts_with(b"\"_") || is_message;
        if is_message {
            self.message_line = number;
        }
        match line {
            [b'}', ..] if self.is_within_entry() => {
                let mut fields = std::mem::take(&mut self.fields);
                fields.push(b'}');
                as_logged(&fields, self.message_line)
            }
            [b'{'] | [b'{', b'\r'] => {
                self.fields.clear();
                Taken::Field
            }
            [b'{', ..] => {
                self.fields.clear();
                as_logged(line, number)
            }
            [b'"' | b']' | b'0'..=b'9', ..] | [] if self.is_within_entry() => self.add(line),
            _ if is_field() => {
                self.fields.push(b'{');
                self.add(line)
            }
            _ => {
                self.fields.clear();
                Taken::NotJson
            }
        }
    }

    fn add(&mut self, field: &[u8]) -> Taken {
        self.fields.extend(field);
        if self.fields.len() > ENTRY_BYTES {
            self.fields.clear();
        }
        Taken::Field
    }
}

fn as_logged(json: &[u8], number: u64) -> Taken {
    let mut entries = serde_json::Deserializer::from_slice(json).into_iter::<Entry>();
    let Some(Ok(entry)) = entries.next() else {
        return Taken::NotJson;
    };
    let mut line = Vec::new();
    let time = entry.logged.or(entry.received);
    if let Some(micros) = time.and_then(|time| time.parse::<u64>().ok()) {
        let _ = write!(line, "[{}.{:06}] ", micros / 1_000_000, micros % 1_000_000);
    }
    line.extend(match entry.message {
        Message::Text(text) => text.into_bytes(),
        Message::Bytes(bytes) => bytes,
    });
    Taken::Entry(line, number)
}
