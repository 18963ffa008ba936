// SPDX-License-Identifier: GPL-2.0

//! Running the KUnit suites, and checking that none is missing.

use crate::tally::Tally;
use crate::vm::{Machine, Vm};
use crate::{console, host};
use anyhow::Result;
use std::fs;

/// Lists the cases that `source` declares, as (suite, case).
fn declared(source: &str) -> Vec<(String, String)> {
    let mut cases = Vec::new();
    let (mut suite, mut is_test) = ("", false);
    for line in source.lines().map(str::trim) {
        if let Some((_, rest)) = line.split_once("kunit_tests(") {
            suite = rest.trim_end_matches(")]");
        }
        is_test |= line == "#[test]";
        if let Some(rest) = line.strip_prefix("fn ").filter(|_| is_test) {
            let name = rest.split('(').next().unwrap_or(rest);
            cases.push((suite.to_owned(), name.to_owned()));
            is_test = false;
        }
    }
    cases
}

/// Lists the cases that the KTAP in `console` shows as passed, and not skipped.
fn passed(console: &str) -> Vec<(String, String)> {
    let mut cases = Vec::new();
    let mut suite = "";
    for line in console::messages(console).map(str::trim) {
        suite = line.strip_prefix("# Subtest: ").unwrap_or(suite);
        if let ["ok", _number, name] = line.split(' ').collect::<Vec<_>>()[..] {
            cases.push((suite.to_owned(), name.to_owned()));
        }
    }
    cases
}

pub(crate) fn run(tally: &mut Tally) -> Result<()> {
    host::announce("KUnit");
    let machine = Machine::from_options("--kernel debug --no-gpu --kunit --leaks")?;
    let mut vm = Vm::new(machine)?;
    vm.name = "kunit".to_owned();
    let outcome = vm.run("true")?;
    console::messages(&outcome.console)
        .skip_while(|line| !line.contains("KTAP version"))
        .take_while(|line| !line.starts_with("rig: "))
        .for_each(|line| println!("{line}"));

    let mut expected = Vec::new();
    for file in host::project_files(&["tests/kunit/*.rs"])? {
        expected.extend(declared(&fs::read_to_string(
            host::checkout("").join(file),
        )?));
    }
    if expected.is_empty() {
        tally.fail("KUnit: no suite is declared".to_owned());
    }
    let passed = passed(&outcome.console);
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
        let console = "[ 1.0]     # Subtest: suite\n[ 1.0]     ok 1 a\n\
                       [ 1.0]     not ok 2 b\n[ 1.0]     ok 3 c # SKIP\n";
        assert_eq!(passed(console), [case("a")]);
    }
}
