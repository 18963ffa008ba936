// SPDX-License-Identifier: GPL-2.0

//! Each text as people save and paste it must give what the clean one gives.

use crate::*;
use host_tests::{dump, samples, why};
use std::io::Read;

/// Returns each kind of text, without any prefix but the driver's.
fn clean_texts() -> Vec<String> {
    let untimed = |log| map_lines(log, |_, line| line.split_once("] ").unwrap().1.into());
    let snapshot = samples::every_verdict();
    let files = [FULL_V1, KBASE_FILE, KBASE_OLD_FILE].map(String::from);
    let logs = [untimed(LOG_V1), untimed(KBASE_LOG)];
    [&files[..], &logs, &[dump(&snapshot), why(&snapshot)]].concat()
}

#[track_caller]
fn check<T: AsRef<[u8]>>(change: impl Fn(&str) -> T) {
    for clean in clean_texts() {
        let expected = one(&clean);
        let line = expected.line;
        assert_eq!(
            Report {
                line,
                ..one(change(&clean))
            },
            expected
        );
    }
}

#[test]
fn prefixes_of_logs() {
    let prefixes: [fn(usize) -> String; 11] = [
        |n| format!("[{:5}.{n:06}] ", 9990 + n),
        |n| format!("<4>[  275.{n:06}][ T{n:4}] "),
        |n| format!("kern  :warn  : [Mon Mar  2 10:00:{:02} 2026] ", n % 60),
        |n| format!("Mar 02 10:00:{:02} rock-5b kernel: ", n % 60),
        |n| format!("2026-03-02T10:00:00.{n:06}+01:00 rock-5b kernel: [ 275.{n:06}] "),
        |n| format!("03-02 10:00:00.{n:03}     0     0 W         : "),
        |n| format!("W/        ({n:5}): "),
        |n| format!("{n}\t"),
        |_| "> ".into(),
        |_| ">> > ".into(),
        |_| "    ".into(),
    ];
    for prefix in prefixes {
        check(|text| map_lines(text, |at, line| prefix(at) + line));
    }
}

#[test]
fn records_of_dev_kmsg() {
    let record = |at, line: &str| format!("4,{at},275000,-;{}", line.replace('\\', "\\x5c"));
    let text = logged(&host_tests::log_report(&host_tests::snapshot([
        host_tests::kcpu(0, 0).wait_fence(host_tests::fence("a b", 1)),
    ])));
    let raw = map_lines(&text, |at, line| {
        record(at, line.split_once("] ").unwrap().1)
    });
    assert_eq!(one(raw), one(text));
}

#[test]
fn other_lines_in_between() {
    let others = [
        "usb 1-1: new high-speed USB device number 2",
        "nft: verdict:drop queue: 3",
        "backup: note: progress: 50%, 1, 2, 3",
        "sudo: root: session opened; cycle: 3",
        "wlan0: \u{e9}\u{4e2d} left out: nothing",
    ];
    check(|text| {
        map_lines(text, |at, line| {
            let other = others[at % others.len()];
            format!("[ 1.{at:06}] {other}\n[ 1.{at:06}] {line}")
        })
    });
}

#[test]
fn line_ends() {
    for end in ["\r\n", "\r", "\r\r\n", "\n\r", "\n\n", " \t\n"] {
        check(|text| text.replace('\n', end));
    }
    check(|text| text.trim_end().to_owned());
}

#[test]
fn encodings() {
    check(|text| format!("\u{feff}{text}"));
    check(|text| [b"caf\xe9\n", text.as_bytes()].concat());
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(to_bytes));
        check(|text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n"))));
        let refusal = Reader::new(&*utf16(LOG_V1)).err().unwrap().to_string();
        assert!(
            refusal.contains("UTF-16 without a byte-order mark"),
            "{refusal}"
        );
    }
}

#[test]
fn colours() {
    check(|text| {
        map_lines(text, |_, line| {
            format!("\x1b[32m[ 1.5] \x1b[0;1;33m{line}\x1b(B\x1b[m")
        })
    });
    check(|text| text.replace("eu", "\x1b[01;31m\x1b[Keu\x1b[m\x1b[K"));
}

#[test]
fn web_pages_and_markdown() {
    check(|text| format!("My GPU hangs:\n\n```text\n{text}```\n\nAny idea?"));
    check(|text| format!("```{}```", text.trim_end()));
    check(|text| text.replace("  ", "\u{a0} "));
    check(|text| {
        map_lines(text, |_, line| {
            line.split_whitespace().collect::<Vec<_>>().join(" ")
        })
    });
}

#[test]
fn lines_that_mail_or_a_terminal_has_wrapped() {
    let stamped = |text| map_lines(text, |at, line| format!("[{at:5}.250000] {line}"));
    let logs = [LOG_V1.into(), KBASE_LOG.into(), stamped(KBASE_FILE)];
    for clean in logs
        .into_iter()
        .chain([KBASE_OLD_FILE.into(), dump(&samples::every_verdict())])
    {
        let expected = one(&clean);
        for wrapped in [72, 76, 78]
            .map(|it| wrap::words(&clean, it))
            .into_iter()
            .chain([80, 100, 132].map(|it| wrap::anywhere(&clean, it)))
        {
            for text in [map_lines(&wrapped, |_, line| format!("> {line}")), wrapped] {
                let (reports, problems) = read(&text);
                assert_eq!((reports.len(), &*problems), (1, &[][..]), "{text}");
                assert_eq!(reports[0].findings, expected.findings, "{text}");
                assert_eq!(reports[0].snapshot, expected.snapshot, "{text}");
            }
        }
    }
}

#[test]
fn long_lines_and_much_else_before_it() {
    let before = "x".repeat(300_000) + &"\n\0\0 another line".repeat(30_000) + "\n";
    check(|text| format!("{before}{text}"));
    assert_eq!(one(before + FULL_V1).line, 30_002);
}

#[test]
fn a_pipe_that_gives_a_byte_at_a_time() {
    struct Drip<'a>(&'a [u8]);

    impl Read for Drip<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            Read::take(&mut self.0, 1).read(buffer)
        }
    }

    let text = format!("first\n{}\n{LOG_V1}", "y".repeat(5000));
    let events = Reader::new(Drip(text.as_bytes())).unwrap();
    let events: Vec<_> = events.map(Result::unwrap).collect();
    assert_eq!(events, [Event::Report(one(&text).into())]);
}

#[test]
fn a_byte_of_a_character_is_not_taken_for_a_no_break_space() {
    let report = one(why(&samples::every_verdict()) + "note: d\u{e9}j\u{e0} vu\n");
    assert_eq!(
        report.notes.last().unwrap().as_str(),
        r"d\xc3\xa9j\xc3\xa0 vu"
    );
}
