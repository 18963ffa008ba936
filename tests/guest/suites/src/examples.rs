// SPDX-License-Identifier: GPL-2.0

//! Whole programs: the manual's examples, one of 32 bits, and `kcpu-hang`.

use guest_support::debugfs;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output, Stdio};

fn run(name: &str, image: &[u8]) -> Output {
    let path = format!("./{name}");
    fs::write(&path, image).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    Command::new(path).output().unwrap()
}

#[test]
fn the_example_prints_what_the_manual_says() {
    let output = run(
        "example",
        include_bytes!(concat!(env!("OUT_DIR"), "/example")),
    );
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(
        text,
        "before the store: pending\nafter the store: signalled\n"
    );
}

#[test]
fn the_shared_example_prints_what_the_manual_says() {
    let output = run(
        "shared-example",
        include_bytes!(concat!(env!("OUT_DIR"), "/shared-example")),
    );
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        output.stdout,
        b"before the job: pending\nafter the job: signalled\n"
    );
}

#[test]
fn a_32_bit_program_uses_the_same_calls() {
    let output = run(
        "compat",
        include_bytes!(concat!(env!("OUT_DIR"), "/compat")),
    );
    assert_eq!(
        output.status.code(),
        Some(0),
        "the code is the line that failed"
    );
}

#[test]
fn kcpu_hang_is_stuck_until_it_is_killed() {
    let mut command = Command::new("kcpu-hang");
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next();
    assert_eq!(line.unwrap().unwrap(), child.id().to_string());
    let dump = debugfs::Context::of(child.id())[0].csf_sync();
    child.kill().unwrap();
    child.wait().unwrap();

    assert!(dump.contains("exec:S cmd:CQS_WAIT_OPERATION"), "{dump}");
    assert!(dump.contains("exec:P cmd:FENCE_SIGNAL"), "{dump}");
    assert_eq!(debugfs::Context::of(child.id()), []);
}
