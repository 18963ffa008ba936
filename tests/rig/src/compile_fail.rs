// SPDX-License-Identifier: GPL-2.0

//! Showing that the misuse in `tests/compile-fail` does not compile, each for its stated reason.

use crate::host::{self, Run};
use crate::kernel::{Kernel, ModuleBuild};
use crate::tally::Tally;
use anyhow::Result;
use std::fs;
use std::process::Command;

const DIRECTORY: &str = "tests/compile-fail";

/// An error that rustc gave, or that a case expects with a part of its message.
#[derive(Debug, PartialEq)]
struct Diagnostic<'a> {
    file: &'a str,
    line: usize,
    code: &'a str,
    message: &'a str,
}

impl Diagnostic<'_> {
    fn explains(&self, actual: &Diagnostic<'_>) -> bool {
        (self.line, self.code) == (actual.line, actual.code)
            && actual.file.ends_with(self.file)
            && actual.message.contains(self.message)
    }
}

/// Reads the `//~ CODE MESSAGE` comments of a source file.
fn expected<'a>(file: &'a str, source: &'a str) -> impl Iterator<Item = Diagnostic<'a>> {
    source.lines().zip(1..).filter_map(move |(text, line)| {
        let (code, message) = text.split_once(" //~ ")?.1.split_once(' ')?;
        Some(Diagnostic {
            file,
            line,
            code,
            message,
        })
    })
}

/// Reads the errors in rustc's short format.
fn reported(output: &str) -> impl Iterator<Item = Diagnostic<'_>> {
    output.lines().filter_map(|text| {
        let (place, error) = text.split_once(": error")?;
        let (code, message) = error.split_once(": ")?;
        let mut place = place.split(':');
        Some(Diagnostic {
            file: place.next()?,
            line: place.next()?.parse().ok()?,
            code: code.trim_matches(['[', ']']),
            message,
        })
    })
}

/// Prepares to compile the cases.
fn compiler(flags: &str) -> Result<Command> {
    let (kernel, build) = (Kernel::default(), ModuleBuild::default());
    let (directory, objects) = (kernel.directory()?, host::build_directory("compile-fail")?);
    let mut make = host::command("make");
    make.args(["--silent", "-C"])
        .arg(directory.join("build"))
        .args(fs::read_to_string(directory.join("make-flags"))?.split_whitespace())
        .arg(format!("M={}", host::checkout(DIRECTORY).display()))
        .arg(format!("MO={}", objects.display()))
        .env("MALI_CSF_SYNC_OBJ", kernel.module_directory(build)?)
        .arg(format!("KRUSTFLAGS=-Cdebuginfo=0 {flags}"))
        .arg("compile_fail.o");
    Ok(make)
}

pub(crate) fn run(tally: &mut Tally) -> Result<()> {
    host::announce("Misuse that must not compile");
    Kernel::default().build_module(ModuleBuild::default())?;
    tally.count("compile-fail: the control", compiler("")?.run());

    let output = compiler("--cfg=misuse --error-format=short")?.output()?;
    let output = String::from_utf8_lossy(&output.stderr);
    let mut errors: Vec<_> = reported(&output).collect();
    let mut cases = 0;
    for path in host::project_files(&[&format!("{DIRECTORY}/*.rs")])? {
        let source = fs::read_to_string(host::checkout(&path))?;
        for case in expected(&path.to_string_lossy(), &source) {
            cases += 1;
            let before = errors.len();
            errors.retain(|error| !case.explains(error));
            if errors.len() < before {
                tally.pass(1);
            } else {
                tally.fail(format!("compile-fail: missing {case:?}"));
            }
        }
    }
    if cases == 0 {
        tally.fail("compile-fail: there is no case".to_owned());
    }
    for error in errors {
        tally.fail(format!("compile-fail: unexpected {error:?}"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_must_match_in_place_code_and_message() {
        let source = "fine();\nbad(); //~ E0382 moved value";
        let cases: Vec<_> = expected("t/a.rs", source).collect();
        let output = "/x/t/a.rs:2:5: error[E0382]: use of moved value: `a`\n\
                      /x/t/b.rs:2:5: error[E0382]: use of moved value: `a`\n\
                      /x/t/a.rs:1:5: error[E0382]: use of moved value: `a`\n\
                      /x/t/a.rs:2:5: error[E0505]: use of moved value: `a`\n\
                      /x/t/a.rs:2:5: error[E0382]: something else\n\
                      /x/t/a.rs:2:5: error: expected `;`\n\
                      /x/t/a.rs:2:5: warning: unused\n\
                      error: aborting due to 6 previous errors\n";
        let matches: Vec<_> = reported(output).map(|e| cases[0].explains(&e)).collect();
        assert_eq!(matches, [true, false, false, false, false, false]);
    }
}
