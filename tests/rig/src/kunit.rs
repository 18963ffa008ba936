// SPDX-License-Identifier: GPL-2.0

//! Running the KUnit suites, and checking that none is missing.

use crate::tally::Tally;
use crate::vm::{Machine, Vm};
use crate::{host, kernel};
use anyhow::{Context, Result};
use serde::Deserialize;
use std::fs;
use tempfile::NamedTempFile;

const KUNIT_TOOL: &str = "tools/testing/kunit/kunit.py";

/// Lists the cases that `source` declares, as (suite, case).
fn declared(source: &str) -> Vec<(String, String)> {
    let mut cases = Vec::new();
    let (mut suite, mut is_test) = ("", false);
    for line in source.lines().map(str::trim) {
        if let Some((_, rest)) = line.split_once("kunit_tests(") {
            suite = rest.trim_end_matches(")]");
        }
        is_test |= line == "#[test]";
        if let (true, Some(rest)) = (is_test, line.strip_prefix("fn ")) {
            let name = rest.split('(').next().unwrap_or(rest);
            cases.push((suite.to_owned(), name.to_owned()));
            is_test = false;
        }
    }
    cases
}

/// A suite, or all of them, in the JSON of the kernel's `kunit.py`.
#[derive(Deserialize)]
struct Group {
    name: String,
    sub_groups: Vec<Group>,
    test_cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    name: String,
    status: String,
}

/// Lists the cases that the module's KTAP in `console` shows as passed, and not skipped.
fn passed(console: &str) -> Result<Vec<(String, String)>> {
    // kunit.py reads one document. The kernel's own suites make an earlier one as it boots.
    let start = console.rfind("] KTAP version").context("no suite ran")?;
    let (ktap, json) = (NamedTempFile::new()?, NamedTempFile::new()?);
    let line_start = console[..start].rfind('[').unwrap_or(0);
    fs::write(&ktap, &console[line_start..])?;
    let mut parse = host::command("python3");
    parse.arg("-B").arg(kernel::source()?.join(KUNIT_TOOL));
    parse.arg("parse").arg(ktap.path());
    parse.arg(format!("--json={}", json.path().display()));
    // The caller names each case that is to blame for a bad status.
    parse.status()?;
    let mut cases = Vec::new();
    for suite in serde_json::from_slice::<Group>(&fs::read(json)?)?.sub_groups {
        let passed = (suite.test_cases.into_iter()).filter(|case| case.status == "PASS");
        cases.extend(passed.map(|case| (suite.name.clone(), case.name)));
    }
    Ok(cases)
}

pub(crate) fn run(tally: &mut Tally) -> Result<()> {
    host::announce("KUnit");
    let machine = Machine::from_options("--kernel debug --no-gpu --kunit --clippy --leaks")?;
    let mut vm = Vm::new(machine)?;
    vm.name = "kunit".to_owned();
    let outcome = vm.run("true")?;

    let mut expected = Vec::new();
    for file in host::project_files(&["tests/kunit/*.rs"])? {
        expected.extend(declared(&fs::read_to_string(host::checkout(file))?));
    }
    if expected.is_empty() {
        tally.fail("KUnit: no suite is declared".to_owned());
    }
    let passed = passed(&outcome.console).unwrap_or_else(|error| {
        tally.fail(format!("KUnit: {error:#}"));
        Vec::new()
    });
    for case in expected {
        if passed.contains(&case) {
            tally.pass(1);
        } else {
            tally.fail(format!(
                "KUnit: {}.{} failed or did not run",
                case.0, case.1
            ));
        }
    }
    if let Err(error) = outcome.into_status() {
        tally.fail(format!("KUnit: {error:#}"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn case(name: &str) -> (String, String) {
        ("suite".to_owned(), name.to_owned())
    }

    #[test]
    fn only_test_functions_are_expected() {
        let source = "#[kunit_tests(suite)]\nmod t {\nfn helper() {}\n#[test]\nfn a() -> Result {}";
        assert_eq!(declared(source), [case("a")]);
    }

    #[test]
    fn failed_and_skipped_cases_do_not_pass() {
        let ktap = "KTAP version 1\n1..1\nok 1 built_in\n\
                    KTAP version 1\n1..1\n    KTAP version 1\n    # Subtest: suite\n    1..3\n    \
                    ok 1 a\n    not ok 2 b\n    ok 3 c # SKIP\nnot ok 1 suite";
        let lines = Vec::from_iter(ktap.lines().map(|line| format!("[ 1.0] {line}\r\n")));
        assert_eq!(passed(&lines.concat()).unwrap(), [case("a")]);
    }
}
