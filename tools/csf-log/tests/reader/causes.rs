// SPDX-License-Identifier: GPL-2.0

//! The reports of each `cause:`, whole and damaged.

use crate::*;
use csf_log::output::{Dot, Json};
use host_tests::{causes, full_report, header, links, log_report, why};

fn full_reports() -> impl Iterator<Item = String> {
    let snapshots = causes::each().into_iter().map(|(_, snapshot)| snapshot);
    (snapshots.chain([links::chain()])).map(|it| full_report(&it, &header()))
}

#[test]
fn a_full_report_gives_back_incidents_and_details() {
    for (_, mut snapshot) in causes::each() {
        snapshot.missing_probes = 0b1_0010;
        let report = one(full_report(&snapshot, &header()));
        assert_eq!(report.snapshot, snapshot);
        assert!(report.complete && text(&report).contains(&why(&snapshot)));
    }
}

#[test]
fn text_json_and_the_graph_give_the_cause_from_every_format() {
    for (cause, snapshot) in causes::each() {
        let (full, log) = (full_report(&snapshot, &header()), log_report(&snapshot));
        for input in [full, logged(&log), why(&snapshot)] {
            let report = one(&input);
            assert!(text(&report).contains(&why(&snapshot)), "{input}");
            let json: serde_json::Value = printed(Json::default(), &report).parse().unwrap();
            assert_eq!(json["reports"][0]["findings"][0]["cause"], cause);
            assert!(printed(Dot::default(), &report).contains(&format!("\\ncause:{cause}\"")));
        }
    }
}

#[test]
fn a_lost_repeated_or_cut_record_is_noticed_and_the_modules_cause_stands() {
    for whole in full_reports() {
        let expected = one(&whole).findings;
        for record in whole.lines().filter(|line| line.starts_with("csf.")) {
            let cut = &record[..record.len() - 3];
            for damaged in ["", cut, &format!("{record}\n{record}")] {
                let (reports, _) = read(whole.replacen(record, damaged, 1));
                assert!(!reports[0].complete, "{record} as {damaged:?}");
                assert_eq!(reports[0].findings, expected);
            }
        }
    }
}

#[test]
fn no_value_in_a_record_keeps_the_report_from_being_explained() {
    const VALUES: &str = "0 1 255 4294967295 0xffffffffffffffff ? 0/0 255/0x1,254/0x1 \u{e9} ";
    for whole in full_reports() {
        let (start, records) = whole.split_at(whole.find("csf.device").unwrap());
        for (at, _) in records.match_indices('=') {
            let (before, value) = records.split_at(at + 1);
            let after = &value[value.find(' ').unwrap()..];
            for value in VALUES.split(' ') {
                let (reports, problems) = read([start, before, value, after].concat());
                assert!(problems.is_empty() || !reports[0].complete);
                let text = printed(Text::with_streams(), &reports[0]);
                assert!(text.is_ascii() && text.contains("\nverdict:"), "{text}");
            }
        }
    }
}
