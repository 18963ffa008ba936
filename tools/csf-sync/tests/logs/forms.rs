// SPDX-License-Identifier: GPL-2.0

//! Each sample gives the same answer in each form that people have it in.

use crate::script::{Record, Script};
use crate::*;
use serde_json::json;

/// The time of day at boot, in seconds: the samples with times cross a minute, and one a midnight.
const BOOT: u64 = 86_400 - 642;

fn uptime(micros: u64) -> String {
    format!("{:5}.{:06}", micros / 1_000_000, micros % 1_000_000)
}

/// Returns the day of the month, the time of day, and the microseconds.
fn calendar(micros: u64) -> (u64, String, u64) {
    let seconds = BOOT + micros / 1_000_000;
    let time = format!(
        "{:02}:{:02}:{:02}",
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60
    );
    (2 + seconds / 86_400, time, micros % 1_000_000)
}

/// How the later lines of a message are shown.
#[derive(Clone, Copy)]
enum Later {
    Indented,
    Stamped,
    Bare,
    Escaped(&'static str),
}

fn prefixed(records: &[Record], later: Later, mut prefix: impl FnMut(u64) -> String) -> String {
    let lines = records.iter().map(|Record(time, text)| {
        let prefix = prefix(*time);
        let text = match later {
            Later::Indented => text.replace('\n', &format!("\n{}", " ".repeat(prefix.len()))),
            Later::Stamped => text.replace('\n', &format!("\n{prefix}")),
            Later::Bare => text.clone(),
            Later::Escaped(escape) => text
                .replace('\n', escape)
                .replace('\t', &escape.replace("12", "11").replace("0a", "09")),
        };
        prefix + &text + "\n"
    });
    lines.collect()
}

pub(crate) fn dmesg(records: &[Record]) -> String {
    prefixed(records, Later::Indented, |it| format!("[{}] ", uptime(it)))
}

fn serial(records: &[Record]) -> String {
    prefixed(records, Later::Stamped, |it| {
        format!("[{}][  T812] ", uptime(it))
    })
}

fn syslog(records: &[Record], later: Later) -> String {
    prefixed(records, later, |it| {
        let (day, time, _) = calendar(it);
        format!("Jun {day:2} {time} rock-5b kernel: ")
    })
}

fn relative(records: &[Record]) -> String {
    let mut last = None;
    prefixed(records, Later::Indented, |now| {
        let minute = |it| calendar(it).1[..5].to_string();
        match last
            .replace(now)
            .filter(|&last| minute(last) == minute(now))
        {
            Some(last) => format!("[{:>11}] ", format!("+{}", uptime(now - last).trim())),
            None => format!("[Jun{:2} {}] ", calendar(now).0, minute(now)),
        }
    })
}

/// Logcat takes the start of a message for a tag.
fn logcat(records: &[Record], line: fn(u64, &str, &str) -> String) -> String {
    let lines = records.iter().flat_map(|Record(time, text)| {
        let (tag, text) = text.split_once(": ").unwrap_or(("", text));
        text.lines().map(move |it| line(*time, tag, it) + "\n")
    });
    lines.collect()
}

fn threadtime(micros: u64, tag: &str, text: &str) -> String {
    let (day, time, micros) = calendar(micros);
    format!(
        "06-{day:02} {time}.{:03}     0     0 E {tag:8}: {text}",
        micros / 1000
    )
}

fn journal(records: &[Record], print: impl Fn(Value) -> String) -> String {
    let entry = |Record(time, text): &Record| {
        json!({"_TRANSPORT": "kernel", "PRIORITY": "4", "MESSAGE": text, "_HOSTNAME": "rock-5b",
               "__MONOTONIC_TIMESTAMP": (time + 90).to_string(), "_SOURCE_MONOTONIC_TIMESTAMP": time.to_string()})
    };
    records.iter().map(|it| print(entry(it)) + "\n").collect()
}

fn each_line(text: &str, change: impl Fn(&str) -> String) -> String {
    text.lines().map(|line| change(line) + "\n").collect()
}

type Form = fn(&[Record]) -> String;

/// The forms that keep the time.
pub(crate) const TIMED: &[(&str, Form)] = &[
    ("dmesg", dmesg),
    ("dmesg -r", |it| {
        prefixed(it, Later::Stamped, |it| format!("<3>[{}] ", uptime(it)))
    }),
    ("dmesg -x -d", |it| {
        prefixed(it, Later::Indented, |it| {
            format!("kern  :err   : [{} <    0.000007>] ", uptime(it))
        })
    }),
    ("dmesg -T", |it| {
        prefixed(it, Later::Indented, |it| {
            format!("[Tue Jun {:2} {} 2026] ", calendar(it).0, calendar(it).1)
        })
    }),
    ("dmesg -T in Chinese", |it| {
        prefixed(it, Later::Bare, |it| {
            format!(
                "[\u{4e8c} 6\u{6708} {:2} {} 2026] ",
                calendar(it).0,
                calendar(it).1
            )
        })
    }),
    ("dmesg, iso", |it| {
        prefixed(it, Later::Indented, |it| {
            let (day, time, micros) = calendar(it);
            format!("2026-06-{day:02}T{time},{micros:06}+02:00 ")
        })
    }),
    ("dmesg, raw", |it| {
        prefixed(it, Later::Indented, |it| format!("{} ", uptime(it)))
    }),
    ("/dev/kmsg", |it| {
        prefixed(it, Later::Escaped("\\x0a"), |it| format!("3,812,{it},-;"))
    }),
    ("serial", serial),
    ("serial with colours", |it| {
        each_line(&serial(it), |line| {
            format!(
                "\x1b[32m{}\x1b[0m\r",
                line.replacen("] ", "] \x1b[0;31m", 1)
            )
        })
    }),
    ("journal", |it| syslog(it, Later::Indented)),
    ("journal, short-unix", |it| {
        prefixed(it, Later::Indented, |it| {
            format!("{} rock-5b kernel: ", uptime(it + 1_780_000_000_000_000))
        })
    }),
    ("syslog", |it| syslog(it, Later::Stamped)),
    ("rsyslog", |it| syslog(it, Later::Escaped("#012"))),
    ("journal, json", |it| journal(it, |entry| entry.to_string())),
    ("journal, json-seq", |it| {
        journal(it, |entry| format!("\x1e{entry}"))
    }),
    ("journal, json-pretty", |it| {
        journal(it, |entry| {
            format!("{entry:#}")
                .replace("\": ", "\" : ")
                .replace("  \"", "\t\"")
        })
    }),
    ("journal, json through jq", |it| {
        journal(it, |entry| format!("{entry:#}"))
    }),
    ("journal, json with bytes", |it| {
        journal(it, |mut entry| {
            entry["MESSAGE"] = entry["MESSAGE"].as_str().unwrap().as_bytes().into();
            entry.to_string()
        })
    }),
    ("logcat", |it| logcat(it, threadtime)),
    ("logcat, with the device for a tag", |it| {
        logcat(it, |time, tag, text| {
            threadtime(
                time,
                tag.strip_prefix("mali ")
                    .filter(|it| it.ends_with(".mali"))
                    .unwrap_or(tag),
                text,
            )
        })
    }),
    ("Markdown", |it| {
        format!(
            "It hangs:\n\n```console\n$ dmesg\n{}```\n\nAny idea?",
            dmesg(it)
        )
    }),
    ("Markdown without a fence", |it| {
        each_line(&dmesg(it), |line| {
            line.trim_start().replace("*ERROR*", "ERROR")
        })
    }),
    ("quoted mail", |it| {
        each_line(&dmesg(it), |line| format!("> > {line}"))
    }),
    ("wrapped mail", |it| wrap::words(&dmesg(it), 72)),
    ("wrapped and quoted mail", |it| {
        each_line(&wrap::words(&serial(it), 76), |line| format!("> {line}"))
    }),
    ("wrapped journal", |it| {
        wrap::words(&syslog(it, Later::Stamped), 78)
    }),
    ("a terminal of 80 columns", |it| {
        wrap::anywhere(&dmesg(it), 80)
    }),
    ("a terminal of 100 columns", |it| {
        wrap::anywhere(&syslog(it, Later::Indented), 100)
    }),
    ("Windows", |it| {
        format!("\u{feff}{}", dmesg(it).replace('\n', "\r\n"))
    }),
];

const UNTIMED: &[(&str, Form)] = &[
    ("dmesg -H", relative),
    ("dmesg -t", |it| {
        prefixed(it, Later::Bare, |_| String::new())
    }),
    ("dmesg -t, wrapped", |it| {
        wrap::words(&prefixed(it, Later::Bare, |_| String::new()), 72)
    }),
    ("logcat, brief", |it| {
        logcat(it, |_, tag, text| format!("E/{tag:8}(    0): {text}"))
    }),
];

/// Returns all that is said of a log, but for its lines and times.
pub(crate) fn answer(log: impl AsRef<[u8]>) -> Vec<String> {
    let (incidents, reports) = read(log);
    let incidents = incidents.iter().map(|it| {
        let mut limits = it.limits();
        limits.retain(|it| !it.contains("has no times"));
        let effects: Vec<_> = it.after_effects().collect();
        let what = (
            it.driver(),
            it.device(),
            it.summary(),
            it.account(),
            effects,
            it.times,
        );
        format!("{what:?} {limits:?} {} {:?}", it.aftermath(), it.advice())
    });
    let findings = reports.iter().flat_map(|report| {
        report.findings.iter().map(|it| {
            let queues: Vec<_> = it.queues.iter().map(|it| (it.role, it.name)).collect();
            format!(
                "{} {:?} {queues:?} {:?}",
                it.summary,
                it.cause(),
                (report.complete, &report.snapshot, &report.trigger)
            )
        })
    });
    incidents.chain(findings).collect()
}

#[test]
fn each_form_gives_the_same_answer() {
    for number in SAMPLES.into_iter().chain(["90"]) {
        let (expected, script) = (answer(sample(number)), Script::of(&sample(number)));
        assert_eq!(expected.is_empty(), number == "90");
        for (name, form) in TIMED.iter().chain(UNTIMED) {
            let log = form(&script.records);
            assert_eq!(answer(&log), expected, "{name}:\n{log}");
        }
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let text = format!("\u{feff}{}", sample(number).replace('\n', "\r\n"));
            let bytes: Vec<_> = text.encode_utf16().flat_map(to_bytes).collect();
            assert_eq!(answer(bytes), expected);
        }
    }
}

#[test]
fn an_incident_is_the_same_at_whichever_column_its_lines_are_broken() {
    // Whether a name had a space at the break cannot always be told.
    let squeezed = |log: &str| answer(log).concat().replace(' ', "");
    for number in SAMPLES.into_iter().filter(|&it| it != "13") {
        let log = sample(number);
        for columns in 60..=132 {
            for wrapped in [wrap::words(&log, columns), wrap::anywhere(&log, columns)] {
                assert_eq!(squeezed(&wrapped), squeezed(&log), "{wrapped}");
            }
        }
    }
}

#[test]
fn each_form_of_time_keeps_apart_what_is_far_apart() {
    for start in [0.0, 641.0] {
        for (gap, count) in [(1.5, 1), (200.0, 2), (86_400.0, 2)] {
            let script = Script::default()
                .wait(start)
                .job_timeout(7)
                .wait(gap)
                .job_timeout(7);
            for (name, form) in TIMED
                .iter()
                .chain(UNTIMED.iter().take(usize::from(gap < 1e3)))
            {
                assert_eq!(causes(form(&script.records)).len(), count, "{name}, {gap}");
            }
        }
    }
}

#[test]
fn lines_are_counted_as_the_file_has_them() {
    let script = Script::default()
        .line("one")
        .page_fault(1, 0, 0x2c1)
        .wait(300.0)
        .job_timeout(7);
    for (form, lines) in [
        ("dmesg", [2, 8]),
        ("journal, json", [2, 3]),
        ("journal, json through jq", [10, 18]),
    ] {
        let form = TIMED.iter().find(|it| it.0 == form).unwrap().1;
        let found: Vec<_> = read(form(&script.records))
            .0
            .iter()
            .map(Incident::line)
            .collect();
        assert_eq!(found, lines);
    }
}

#[test]
fn a_name_in_a_log_drives_no_terminal_and_forges_nothing() {
    for name in [
        "\x1b]0;owned\x07\u{9b}2J",
        "verdict:cycle x",
        "queue:GPU-1",
        "a, seqno=1",
        "\"];x[\\",
    ] {
        let log = Script::default()
            .panthor(format!("job timeout: pid=5, comm={name}, seqno=9"))
            .dmesg();
        for form in [&[][..], &["--json"], &["--dot"]] {
            let run = explain(form, &log);
            assert_eq!((run.status, &*run.errors), (1, ""));
            assert!(run
                .out
                .bytes()
                .all(|byte| matches!(byte, b' '..=b'~' | b'\n')));
        }
        explain(&[], &log).assert_says(&["(pid 5)", "job 9 of"]);
    }
    let label = "    buffer: 4 KiB at 0x1000, label \"panthor 1.gpu: job timeout\", read-only\n";
    assert_eq!(causes(label), [""; 0]);
}
