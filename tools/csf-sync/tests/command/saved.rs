// SPDX-License-Identifier: GPL-2.0

//! Saving reports, and listing them. Plain files stand for those in sysfs.

use host_tests::{causes, full_report, header};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use tempfile::TempDir;

const SCRIPT: &str = "../../packaging/save-report";
const OLD_REPORT: &str = include_str!("../first-release/devcoredump.txt");

struct Machine(TempDir);

impl Machine {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Offers `report`, and runs the script after `preamble`. Tells whether that said it is done.
    fn save(&self, report: &str, preamble: &str) -> bool {
        fs::write(self.path("data"), report).unwrap();
        let output = self.run_script(preamble);
        assert_eq!(fs::read_to_string(self.path("data")).unwrap(), report);
        assert_eq!(output.status.success(), self.is_done(), "{output:?}");
        self.is_done()
    }

    fn run_script(&self, preamble: &str) -> Output {
        fs::write(self.path("done"), "").unwrap();
        Command::new("sh")
            .arg("-c")
            .arg(format!(r#"{preamble} exec "$0" "$@""#))
            .arg(SCRIPT)
            .args(["data", "saved", "done"].map(|name| self.path(name)))
            .output()
            .unwrap()
    }

    fn is_done(&self) -> bool {
        !fs::read(self.path("done")).unwrap().is_empty()
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.path("saved")).unwrap();
        let mut names: Vec<_> = entries
            .map(|it| it.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    fn list(&self) -> Output {
        let mut command = Command::new(host_tests::csf_sync());
        command
            .args(["list", "-D"])
            .arg(self.path("saved"))
            .output()
            .unwrap()
    }
}

#[test]
fn each_report_is_kept_for_its_owner_alone_and_listed() {
    let machine = Machine::new();
    assert!(machine.list().status.success() && machine.list().stdout.is_empty());
    let fault = full_report(&causes::each()[0].1, &header());
    assert!(machine.save(OLD_REPORT, "") && machine.save(&fault, ""));
    assert_eq!(
        fs::read_to_string(machine.path("saved/report-2.txt")).unwrap(),
        fault
    );
    let mode = |name| {
        fs::metadata(machine.path(name))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    assert_eq!(["saved", "saved/report-1.txt"].map(mode), [0o700, 0o600]);

    let table = String::from_utf8(machine.list().stdout).unwrap();
    let rows: Vec<Vec<_>> = table
        .lines()
        .map(|it| it.split_whitespace().collect())
        .collect();
    assert_eq!(rows[1][3..6], ["kcpu-hang", "no-writer", "-"], "{table}");
    assert_eq!(
        rows[2][..6],
        [
            "2",
            "2024-02-29T23:59:59Z",
            "70",
            "game",
            "writer-faulted",
            "page-fault"
        ]
    );
}

#[test]
fn a_listed_report_is_explained_by_its_number() {
    let machine = Machine::new();
    let fault = full_report(&causes::each()[0].1, &header());
    assert!(machine.save(OLD_REPORT, "") && machine.save(&fault, ""));
    let explain = |number: &[&str]| {
        let mut command = Command::new(host_tests::csf_sync());
        command.args(["explain", "-D"]).arg(machine.path("saved"));
        let output = command.arg("--saved").args(number).output().unwrap();
        let has_fault = String::from_utf8_lossy(&output.stdout).contains("cause:page-fault");
        (output.status.code().unwrap(), has_fault)
    };
    assert_eq!(explain(&["1"]), (1, false));
    assert_eq!(explain(&[]), (1, true));
    assert_eq!(explain(&["3"]), (2, false));
}

#[test]
fn reports_that_are_saved_at_once_each_get_a_number() {
    let machine = Machine::new();
    let texts: Vec<_> = ('a'..='l')
        .map(|it| it.to_string().repeat(1 << 20))
        .collect();
    let script = fs::canonicalize(SCRIPT).unwrap();
    let start = |text: &String| {
        fs::write(machine.path(&text[..1]), text).unwrap();
        let mut command = Command::new(&script);
        command.current_dir(machine.path("")).stdout(Stdio::null());
        command.args([&text[..1], "saved", "done"]).spawn().unwrap()
    };
    for mut child in Vec::from_iter(texts.iter().map(start)) {
        assert!(child.wait().unwrap().success());
    }
    let read = |name| fs::read_to_string(machine.path("saved").join(name)).unwrap();
    let mut saved: Vec<_> = machine.names().into_iter().map(read).collect();
    saved.sort();
    assert!(saved == texts, "{:?}", machine.names());
}

#[test]
fn the_oldest_go_once_there_are_too_many_but_never_the_newest() {
    let machine = Machine::new();
    for letter in 'a'..='k' {
        machine.save(&letter.to_string().repeat(100 << 10), "MOST_KIB=350");
    }
    assert_eq!(
        machine.names(),
        ["report-10.txt", "report-11.txt", "report-9.txt"]
    );
    machine.save(&"x".repeat(400 << 10), "MOST_KIB=350");
    assert_eq!(machine.names(), ["report-12.txt"]);
}

#[test]
fn a_report_that_is_offered_again_is_saved_once() {
    let machine = Machine::new();
    assert!(machine.save(OLD_REPORT, "") && machine.save(OLD_REPORT, ""));
    assert_eq!(machine.names(), ["report-1.txt"]);
}

#[test]
fn a_report_that_has_gone_is_done_with_unless_another_has_taken_its_place() {
    let machine = Machine::new();
    assert!(machine.run_script("").status.success() && machine.is_done());
    fs::create_dir(machine.path("devcoredump")).unwrap();
    assert!(machine.run_script("").status.success() && !machine.is_done());
    assert!(machine.names().is_empty());
}

#[test]
fn a_report_that_cannot_be_written_whole_stays_with_the_kernel() {
    let machine = Machine::new();
    machine.save(OLD_REPORT, "");
    assert!(!machine.save(
        &"x".repeat(100 << 10),
        "ulimit -c 0; ulimit -f 8; MOST_KIB=1"
    ));
    assert_eq!(machine.names(), ["report-1.txt"]);
}

#[test]
fn a_file_that_is_no_report_is_named_and_the_others_are_listed() {
    let machine = Machine::new();
    assert!(machine.save("nonsense\n", "") && machine.save(OLD_REPORT, ""));
    let output = machine.list();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("report-1.txt: no report"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("kcpu-hang"));
}
