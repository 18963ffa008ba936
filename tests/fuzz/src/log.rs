// SPDX-License-Identifier: GPL-2.0

//! Arbitrary logs: the reader must get through them, and what is printed must stay text.

use csf_log::input::{unpack, Part, Source};
use csf_log::output::{Dot, Json, Output, Summary, Text};
use csf_log::{Event, Reader, Status};
use host_tests::{causes, full_report, header, log_report};
use std::fs;
use std::io::Read;

/// A small archive may unpack to far more than one run has time for.
const MOST_BYTES: u64 = 1 << 20;

fn print(mut form: impl Output, events: &[Event]) -> String {
    let mut out = Vec::new();
    let mut status = Status::NotStuck;
    for event in events {
        match event {
            Event::Report(report) => {
                status = status.max(report.status());
                form.report(&mut out, "input", report).unwrap();
            }
            Event::Incident(incident) => form.incident(&mut out, "input", incident).unwrap(),
            Event::Problem(problem) => assert_harmless(&problem.message),
            Event::LeftOut(_) => {}
        }
    }
    let summary = Summary {
        status,
        reports_left_out: 0,
        problems: Vec::new(),
        problems_left_out: 0,
        pid: None,
    };
    form.finish(&mut out, &summary).unwrap();
    String::from_utf8(out).unwrap()
}

fn assert_harmless(text: &str) {
    let is_plain = text.chars().all(|c| matches!(c, ' '..='~' | '\n'));
    assert!(is_plain, "a terminal might act on {text:?}");
}

/// Checks that no name has ended its quotes early: those on each line must pair up.
fn assert_quoted(dot: &str) {
    for line in dot.lines() {
        let quotes = line
            .replace("\\\\", "")
            .replace("\\\"", "")
            .matches('"')
            .count();
        assert!(quotes % 2 == 0, "{line}");
    }
}

pub(crate) fn run(mut input: &[u8]) {
    let mut events = Vec::new();
    let read = &mut |Part { text, .. }: Part<'_>| {
        let reader = text.and_then(|text| Reader::new(text.take(MOST_BYTES)));
        events.extend(reader.into_iter().flatten().flatten());
        Ok(())
    };
    unpack(Source::Stream(&mut input), read).unwrap();
    assert_harmless(&print(Text::with_streams(), &events));
    let dot = print(Dot::default(), &events);
    assert_harmless(&dot);
    assert_quoted(&dot);
    serde_json::from_str::<serde_json::Value>(&print(Json::default(), &events)).unwrap();
}

/// An entry of the journal, on one line and on several, and "mali" in gzip and in zstd.
const OTHER_FORMS: [&[u8]; 4] = [
    b"{\"__MONOTONIC_TIMESTAMP\":\"5\",\"MESSAGE\":\"panthor 1.gpu: [drm] job timeout\"}\n",
    b"{\n\t\"MESSAGE\" : \"mali 1.mali: Reset complete\",\n\t\"_PID\" : [\n1\n]\n}\n",
    b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x01\x04\0\xfb\xffmali",
    b"\x28\xb5\x2f\xfd\x20\x04\x21\0\0mali",
];

/// Returns the reader's own fixtures, whole and in pieces, since small inputs run faster, and the
/// reports of each cause.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    // Cargo starts a test in its package, and `scripts/fuzz` starts the fuzzer at the top.
    let here = std::env::current_dir().unwrap();
    let top = here
        .ancestors()
        .find(|directory| directory.join("Kbuild").exists());
    let tools = top.expect("run this within the checkout").join("tools");
    let files = |directory| fs::read_dir(tools.join(directory)).unwrap();
    let mut seeds = Vec::from(OTHER_FORMS.map(Vec::from));
    for entry in files("csf-log/tests/fixtures").chain(files("csf-sync/tests/logs/samples")) {
        let text = fs::read_to_string(entry.unwrap().path()).unwrap();
        let lines: Vec<_> = text.split_inclusive('\n').collect();
        let with_heading = |piece: &[&str]| [&lines[..1], piece].concat().concat().into_bytes();
        seeds.extend(lines.chunks(8).map(with_heading));
        seeds.push(text.into_bytes());
    }
    for (_, snapshot) in causes::each() {
        seeds.push(full_report(&snapshot, &header()).into_bytes());
        seeds.push(log_report(&snapshot).into_bytes());
    }
    seeds
}
