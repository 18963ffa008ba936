// SPDX-License-Identifier: GPL-2.0

//! Arbitrary logs: the reader must get through them, and what is printed must stay text.

use csf_sync::output::{Dot, Json, Output, Summary, Text};
use csf_sync::{Event, Reader, Report, Status};
use std::fs;
use verdict_tests::{causes, full_report, header, log_report};

fn print(mut form: impl Output, reports: &[Report]) -> String {
    let mut out = Vec::new();
    for report in reports {
        form.report(&mut out, "input", report).unwrap();
    }
    let summary = Summary {
        status: reports
            .iter()
            .map(Report::status)
            .max()
            .unwrap_or(Status::NotStuck),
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

pub(crate) fn run(input: &[u8]) {
    let mut reports = Vec::new();
    // A compressed file is refused as a whole.
    for event in Reader::new(input).into_iter().flatten() {
        match event.unwrap() {
            Event::Report(report) => reports.push(*report),
            Event::Problem(problem) => assert_harmless(&problem.message),
            Event::LeftOut(_) => {}
        }
    }
    assert_harmless(&print(Text::with_streams(), &reports));
    let dot = print(Dot::default(), &reports);
    assert_harmless(&dot);
    assert_quoted(&dot);
    serde_json::from_str::<serde_json::Value>(&print(Json::default(), &reports)).unwrap();
}

/// Returns the reader's own fixtures, whole and in pieces, since small inputs run faster, and the
/// reports of each cause.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let fixtures = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tools/csf-sync/tests/fixtures"
    );
    let mut seeds = Vec::new();
    for entry in fs::read_dir(fixtures).unwrap() {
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
