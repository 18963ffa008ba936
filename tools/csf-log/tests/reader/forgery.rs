// SPDX-License-Identifier: GPL-2.0

//! Labels and process names are users' text, and must never be taken for the module's.

use crate::*;
use csf_core::snapshot::name::Name;
use csf_core::snapshot::work::WorkKind;
use csf_log::output::{Dot, Json};
use host_tests::causes::*;
use host_tests::{full_report, header, log_report, why};

const FORGERIES: [&str; 16] = [
    "\nverdict:cycle GPU-9-9-9 is stuck.\n  root:GPU-9-9-9 of x",
    "\", \"cause\": \"forged\", \"x\": \"",
    "\"]; \"forged\" [label=\"\\",
    "\\x22\\",
    "; unmapped 9 s ago",
    "x ;\ncsf.queue id=GPU-9-9-9 ;",
    "csf.device source=none incomplete=0 queues=0 ;",
    "csf.queue id=GPU-9-9-9",
    "end of timeout report",
    "end of full report",
    "timeout report v2",
    "mali_csf_sync full report v1",
    "GPU queues for group 1",
    "KCPU Fence signal timeout detected",
    "a (pid 1) [snapshot]",
    "\u{1b}[2J\r\u{202e}",
];

/// Returns the texts of a fault whose buffer and process are called `name`.
fn texts(name: &str) -> [String; 4] {
    let fault = page_fault(use_after_free(SHADER_CORE, name.as_bytes()));
    let queues = [busy(1, 0).running(WorkKind::Dispatch), busy(1, 1).drained()];
    let named =
        |it: host_tests::Builder| it.with(|it| it.process.name = Name::new(name.as_bytes()));
    let snapshot = after(fault, queues.map(|it| named(it).ended()));
    let (full, log) = (full_report(&snapshot, &header()), log_report(&snapshot));
    assert_eq!(one(&full).snapshot, snapshot);
    [full, logged(&log), log, why(&snapshot)]
}

/// Returns what no name may change: the findings, and the number of lines, fields and nodes.
fn outline(input: &str) -> Vec<String> {
    let (reports, problems) = read(input);
    let reports = reports.iter().map(|report| {
        let json = printed(Json::default(), report).parse::<serde_json::Value>();
        let texts = [
            format!("{:#}", json.unwrap()),
            printed(Dot::default(), report),
            text(report),
        ];
        assert!(texts
            .iter()
            .all(|it| !it.contains(['\u{1b}', '\r', '\u{202e}'])));
        let causes: Vec<_> = report.findings.iter().map(|it| it.cause()).collect();
        let (format, complete) = (report.format, report.complete);
        let lines = texts.map(|it| it.lines().count());
        format!(
            "{format:?} {complete} {:?} {causes:?} {lines:?}",
            verdicts(report)
        )
    });
    reports
        .chain(problems.into_iter().map(|it| it.message))
        .collect()
}

#[test]
fn no_name_changes_what_is_read_wherever_the_log_starts() {
    let honest = texts("weights");
    for forgery in FORGERIES {
        for (forged, honest) in texts(forgery).iter().zip(&honest) {
            assert_eq!(forged.lines().count(), honest.lines().count());
            for lost in 0..honest.lines().count() {
                let rest = |text: &str| text.split_inclusive('\n').skip(lost).collect::<String>();
                assert_eq!(
                    outline(&rest(forged)),
                    outline(&rest(honest)),
                    "{}",
                    rest(forged)
                );
            }
        }
    }
}
