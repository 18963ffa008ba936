// SPDX-License-Identifier: GPL-2.0

//! From a file's bytes to UTF-8, or to whatever superset of ASCII it is in.

use super::pace::first_bytes;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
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
    if let Some((_, advice)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
        let message = format!("this file {advice}");
        return Err(io::Error::new(io::ErrorKind::Unsupported, message));
    }
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(unmarked_utf16(&start))
        .utf8_passthru(true)
        .strip_bom(true)
        .build(Cursor::new(start).chain(input)))
}

/// Knows UTF-16 without a byte-order mark by the zeros between its first letters.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=255, 0, 1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}
