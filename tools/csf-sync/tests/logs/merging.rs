// SPDX-License-Identifier: GPL-2.0

//! Messages and reports in one log tell one story.

use crate::script::Script;
use crate::*;
use host_tests::{causes as scenes, log_report, samples};

/// Returns the verdict and the root of the sample's dump, for context 2741_6, after `script`.
#[track_caller]
fn dump_after(script: Script) -> String {
    let dump: String = sample("13").split_inclusive('\n').skip(4).collect();
    let reports = read(script.wait(3.0).then(&dump).dmesg()).1;
    let [finding] = &reports[0].findings[..] else {
        panic!("{reports:?}");
    };
    format!("{} {}", finding.verdict(), finding.root)
}

#[test]
fn only_what_has_ended_a_contexts_work_explains_its_timeout() {
    let (log, own) = (Script::default, "no-writer KCPU-6-0");
    assert_eq!(dump_after(log()), own);
    assert_eq!(
        dump_after(log().kbase_stream_fault("FATAL", "2741_6", 0x49)),
        "writer-faulted GPU-6-1-2"
    );
    assert_eq!(
        dump_after(log().kbase_stream_fault("FATAL", "2741_6", 0x49).wait(40.0)),
        "writer-faulted GPU-6-1-2"
    );
    for other in ["2741_7", "2742_6"] {
        assert_eq!(
            dump_after(log().kbase_stream_fault("FATAL", other, 0x49)),
            own
        );
    }
    assert_eq!(
        dump_after(log().kbase_stream_fault("FAULT", "2741_6", 0x58)),
        own
    );
    assert_eq!(
        dump_after(
            log()
                .kbase_stream_fault("FATAL", "2741_6", 0x49)
                .wait(4000.0)
        ),
        own
    );
    assert_eq!(
        dump_after(log().kbase_page_fault(2741, 0x1000)),
        "writer-faulted GPU-0-0-0"
    );
    assert_eq!(dump_after(log().kbase_page_fault(2742, 0x1000)), own);
    let crash = || {
        log()
            .kbase("MCU encountered unrecoverable error")
            .kbase_reset()
    };
    assert_eq!(dump_after(crash()), "stalled GPU-0-0-0");
    assert_eq!(dump_after(crash().wait(60.0)), own);
}

#[test]
fn a_fault_after_the_timeout_does_not_explain_it() {
    let dump: String = sample("13").split_inclusive('\n').skip(4).collect();
    for dump in [&*dump, dump.rsplit_once("CPU Queues").unwrap().0] {
        let (incidents, reports) = read(
            Script::default()
                .then(dump)
                .kbase_stream_fault("FATAL", "2741_6", 0x49)
                .dmesg(),
        );
        assert_eq!(reports[0].findings[0].cause(), None);
        assert_eq!(
            Vec::from_iter(incidents.iter().map(outline)),
            ["stream-fault 2741"]
        );
    }
}

#[test]
fn a_dump_by_itself_is_a_report_and_no_incident() {
    let (incidents, reports) = read(include_str!(
        "../../../csf-log/tests/fixtures/kbase-timeout.log"
    ));
    assert_eq!((incidents.len(), reports.len()), (0, 1));
}

fn logged(script: Script, report: &str) -> Script {
    (report.lines()).fold(script, |it, line| it.line(format!("mali_csf_sync: {line}")))
}

#[test]
fn the_modules_report_answers_a_timeout_before_or_after_it() {
    let report = log_report(&samples::chain(1));
    let before = logged(Script::default().job_timeout(70).job_timeout(71), &report);
    let after = logged(Script::default(), &report)
        .wait(2.0)
        .job_timeout(70)
        .job_timeout(71);
    for script in [before, after] {
        let out = explain(&[], script.dmesg()).out;
        let [_, _, own, other] = out.split("== ").collect::<Vec<_>>()[..] else {
            panic!("{out}");
        };
        assert!(
            own.contains("is about this, and says no-writer") && !own.contains("cause:"),
            "{out}"
        );
        assert!(
            other.contains("cause:timeout") && other.contains("pid 71"),
            "{out}"
        );
    }
}

#[test]
fn a_fault_that_the_module_has_reported_gets_one_verdict() {
    let report = log_report(&scenes::each()[0].1);
    let fault =
        Script::default()
            .page_fault(1, 0x1000, 0x2c3)
            .stream_fault("FATAL", Some(70), 0x48);
    let out = explain(&[], logged(fault, &report).dmesg()).out;
    assert_eq!(
        (
            out.matches("verdict:").count(),
            out.matches("cause:").count()
        ),
        (1, 1),
        "{out}"
    );
    assert!(out.contains("then: a stream had a fatal fault"), "{out}");
}

#[test]
fn a_reported_page_fault_is_not_laid_to_the_timeout_just_before_it() {
    let report = log_report(&scenes::each()[0].1);
    let script = (Script::default().job_timeout(5).wait(0.7)).page_fault(1, 0x1000, 0x2c3);
    let (incidents, _) = read(logged(script, &report).dmesg());
    let told = (incidents.iter()).map(|it| (outline(it), it.report.is_some()));
    assert_eq!(
        Vec::from_iter(told),
        [("timeout 5".into(), false), ("page-fault".into(), true)]
    );
}

#[test]
fn an_earlier_incident_is_printed_before_a_later_report() {
    let script = logged(
        Script::default().job_timeout(5).wait(30.0),
        &log_report(&samples::chain(1)),
    );
    let out = explain(&[], script.dmesg()).out;
    assert!(out.starts_with("== (standard input):1: incident"), "{out}");
    assert_eq!(out.matches("== ").count(), 2);
}

#[test]
fn what_was_printed_can_stand_in_the_same_paste_as_its_log() {
    for number in SAMPLES.into_iter().filter(|&it| it != "13") {
        let log = sample(number);
        let both = format!("{log}\ncsf-sync says:\n{}", explain(&[], &log).out);
        assert_eq!(causes(both), causes(log));
    }
}
