// SPDX-License-Identifier: GPL-2.0

//! Faults under load, with hostile names, and with less to go on.

use crate::memory::{reader, FREED};
use cause_tests::*;
use guest_faults::raw::{Accessor, Cast, StreamMistake};
use guest_model as model;
use guest_support::debugfs;
use std::ffi::CString;
use std::process::{self, Command};
use std::{env, fs};

#[test]
fn disabling_the_timeouts_silences_faults_and_resets() {
    let mut log = watch("");
    debugfs::write("fence_signal_timeout_enable", 0);
    let mut named = Named::new(Cast::default());
    named.scene.page_fault(FREED, reader(), None);
    named.scene.errors();
    model::force_reset();
    assert_eq!(log.reports().len(), 0);

    // Nor are they kept for later, though the files still tell.
    debugfs::write("fence_signal_timeout_enable", 1);
    Named::new(Cast::ALONE);
    assert_eq!(log.reports().len(), 0);
    Told::now("page-fault").assert_root("writer-faulted", "page-fault", &named.culprit());
}

const HOSTILE_NAME: &str = "a\nroot:GPU-9\" x";

/// Run in a process of its own, which has a hostile name.
#[test]
fn one_fault_with_hostile_names() {
    let own_log = env::var_os("IS_CHILD").is_none().then(|| watch(""));
    let name = fs::read_to_string("/proc/self/comm").unwrap();
    fs::write("/proc/self/comm", HOSTILE_NAME).unwrap();
    let label = "\"\nverdict:cycle GPU-9-9-9 x.\nend of timeout report \\\x1b[2J ; csf.queue id=1 ";
    let label = CString::new(label.repeat(40)).unwrap();
    let mut named = Named::new(Cast::ALONE);
    named.scene.page_fault(FREED, Accessor::Load, Some(&label));
    named.scene.errors();
    fs::write("/proc/self/comm", name.trim_end()).unwrap();
    let Some(mut log) = own_log else { return };

    log.0.wait_for("end of timeout report\n");
    let logged = log.0.text();
    let logged = &logged[logged.find("mali_csf_sync: timeout report").unwrap()..];
    assert!(
        logged
            .bytes()
            .all(|it| it == b'\n' || (b' '..=b'~').contains(&it)),
        "{logged}"
    );
    for text in [logged, &kept()] {
        let json: serde_json::Value = serde_json::from_str(&explain(text, "--json")).unwrap();
        let [report] = &json["reports"].as_array().unwrap()[..] else {
            panic!("{json}")
        };
        let [finding] = &report["findings"].as_array().unwrap()[..] else {
            panic!("{json}")
        };
        assert_eq!(
            (&finding["cause"], &report["complete"]),
            (&"page-fault".into(), &true.into())
        );
        assert_eq!(finding["queues"].as_array().unwrap().len(), 1, "{json}");
        assert_eq!(explain(text, "--dot").matches("[label=").count(), 1);
    }
}

#[test]
fn a_program_that_faults_in_a_loop_leaves_room_for_another() {
    const FAULTS: usize = 12;
    let mut log = watch("");
    for _ in 0..FAULTS {
        let mut named = Named::new(Cast::ALONE);
        named.scene.stream_fault(StreamMistake::InvalidInstruction);
        named.scene.errors();
    }
    let mut child = Command::new(env::current_exe().unwrap());
    let child = child.args(["--exact", "limits::one_fault_with_hostile_names"]);
    assert!(child
        .env("IS_CHILD", "1")
        .output()
        .unwrap()
        .status
        .success());
    log.0.wait_for("cause:page-fault");

    // The count of those that were left out comes when the window closes, or at the unload.
    let own = format!("(pid {}) was stopped", process::id());
    let logged = log
        .reports()
        .iter()
        .filter(|it| it.0.contains(&own))
        .count();
    guest_support::module::unload();
    let counts = log.0.text().lines().filter_map(|line| {
        let count = line.strip_prefix("mali_csf_sync: left out: ")?;
        count
            .strip_suffix(" timeout reports")?
            .parse::<usize>()
            .ok()
    });
    let counts: Vec<_> = counts.collect();
    assert!(
        logged <= 3 * (counts.len() + 1) && logged < FAULTS,
        "{logged}, {counts:?}"
    );
    assert_eq!(logged + counts.iter().sum::<usize>(), FAULTS);
}

#[test]
fn without_one_probe_the_rest_works_and_a_note_says_what_is_missing() {
    for (skipped, unseen) in [
        (1, "the address and the type of a fault"),
        (2, "where a queue stood"),
        (4, "buffers that have been unmapped"),
        (8 + 16, "resets"),
    ] {
        let mut log = watch(&format!("skip_probes={skipped}"));
        let mut named = Named::new(Cast::default());
        named.scene.page_fault(FREED, reader(), None);

        let told = Told::once(&mut log, "fault");
        let notes = told.lines("note: A probe is not attached");
        assert!(notes.iter().any(|note| note.contains(unseen)), "{}", told.0);
        told.assert_says(
            "verdict:",
            &[&format!("writer-faulted {} of ", named.culprit())],
        );
        assert_eq!(
            told.0.contains("cause:page-fault"),
            skipped != 1,
            "{}",
            told.0
        );
        assert_eq!(
            told.0.contains("; unmapped "),
            skipped & 5 == 0,
            "{}",
            told.0
        );
    }
}
