// SPDX-License-Identifier: GPL-2.0

//! Reports that users have kept from the first release still give the same answers.
//!
//! The module of commit 06dae11 wrote each text in `first-release/`, in the QEMU guest: for a PanVK
//! program that waits for an event, a KCPU queue that waits in vain, and a cycle of KCPU queues.
//! Beside each is what that commit's `csf-sync explain --json` printed. Never change these files.

use serde_json::Value;
use std::fs;
use std::path::Path;
use std::process::Command;

/// Each text, and the exit status that the first release gave for it.
const TEXTS: [(&str, i32); 10] = [
    ("cycle-csf_sync.txt", 1),
    ("cycle-csf_sync_why.txt", 1),
    ("devcoredump.txt", 1),
    ("full-report.txt", 1),
    ("idle-report.txt", 0),
    ("kcpu-csf_sync.txt", 1),
    ("kcpu-csf_sync_why.txt", 1),
    ("panvk-csf_sync.txt", 1),
    ("panvk-csf_sync_why.txt", 1),
    ("timeout-reports.log", 1),
];

/// Asserts that `now` has all that `then` had. Only an object may have gained something.
fn assert_kept(then: &Value, now: Option<&Value>, path: &str) {
    match (then, now) {
        (Value::Object(then), Some(Value::Object(now))) => {
            for (key, value) in then {
                assert_kept(value, now.get(key), &format!("{path}.{key}"));
            }
        }
        (Value::Array(then), Some(Value::Array(now))) => {
            assert_eq!(now.len(), then.len(), "the length of {path}");
            for (index, value) in then.iter().enumerate() {
                assert_kept(value, now.get(index), &format!("{path}[{index}]"));
            }
        }
        _ => assert_eq!(now, Some(then), "{path}"),
    }
}

#[test]
fn its_texts_are_read_whole_and_give_the_same_fields() {
    let directory = Path::new("tests/first-release");
    for (name, status) in TEXTS {
        let output = Command::new(host_tests::csf_sync())
            .args(["explain", "--json", name])
            .current_dir(&directory)
            .output()
            .unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{name}");
        assert_eq!(output.status.code(), Some(status), "{name}");

        let then = fs::read(directory.join(format!("{name}.json"))).unwrap();
        let now: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_kept(&serde_json::from_slice(&then).unwrap(), Some(&now), name);
        let reports = now["reports"].as_array().unwrap();
        assert!(!reports.is_empty(), "{name}");
        assert!(reports.iter().all(|it| it["complete"] == true), "{name}");
    }
}
