// SPDX-License-Identifier: GPL-2.0

//! From a file's bytes to UTF-8, or to whatever superset of ASCII it is in.

use super::pace::first_bytes;
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};
use std::io::{self, Chain, Cursor, Read};

pub(crate) type Decoded<R> = DecodeReaderBytes<Chain<Cursor<Vec<u8>>, R>, Vec<u8>>;

/// How files start that are no text, and what to do about them.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"BZh9", "is compressed; pipe it through bzcat"),
    (b"\x04\x22\x4d\x18", "is compressed; pipe it through lz4cat"),
    (b"7z\xbc\xaf\x27\x1c", "is a 7z archive; unpack it first"),
    (
        b"LPKSHHRH",
        "is a binary journal; pipe it through journalctl --file",
    ),
    (
        b"\xff\xfe\0\0",
        "is UTF-32; convert it with iconv -f UTF-32",
    ),
    (
        b"\0\0\xfe\xff",
        "is UTF-32; convert it with iconv -f UTF-32",
    ),
];

pub(crate) fn decode<R: Read>(mut input: R) -> io::Result<Decoded<R>> {
    let start = first_bytes(&mut input)?;
    if let Some(advice) = refusal(&start) {
        let message = format!("this file {advice}");
        return Err(io::Error::new(io::ErrorKind::Unsupported, message));
    }
    Ok(DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(Cursor::new(start).chain(input)))
}

/// Says why a file with this `start` cannot be read, and what to do about it.
fn refusal(start: &[u8]) -> Option<&'static str> {
    let known = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic));
    match start {
        [1..=255, 0, 1..=255, 0, 1..=255, 0, ..] | [0, 1..=255, 0, 1..=255, 0, 1..=255, ..] => Some(
            "looks like UTF-16 without a byte-order mark; convert it with iconv -f UTF-16LE or UTF-16BE",
        ),
        _ => known.map(|(_, advice)| *advice),
    }
}
