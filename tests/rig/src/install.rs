// SPDX-License-Identifier: GPL-2.0

//! Tests of building, packaging and installing, with the commands that the manual gives.

mod board;
mod boards;
mod debian;
mod guest;
mod make;

use crate::host::{self, Run};
use crate::tally::Tally;
use anyhow::{ensure, Context, Result};
use clap::Args;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

/// What Kbuild says when it is given the wrong tools, or lacks a file that it can do without.
const GRUMBLES: &[&str] = &["differs from the one", "Skipping", "SSL error", "sign-file"];

enum Test {
    InRoot(fn() -> Result<()>),
    /// Runs in a process with its own mount namespace, so it may call [`board::enter`].
    OnBoard(fn() -> Result<()>),
}

const TESTS: &[(&str, Test)] = &[
    ("gcc", Test::InRoot(make::gcc)),
    ("llvm", Test::InRoot(make::llvm)),
    ("registers-only", Test::InRoot(make::registers_only)),
    ("cargo-install", Test::InRoot(make::cargo_install)),
    ("plain-make", Test::OnBoard(debian::plain_make)),
    ("dkms", Test::OnBoard(debian::dkms)),
    ("packages", Test::InRoot(guest::packages)),
    ("static", Test::InRoot(guest::static_program)),
    ("saved-reports", Test::InRoot(guest::saved_reports)),
    ("16k-pages", Test::InRoot(guest::large_pages)),
    ("first-release", Test::InRoot(guest::first_release)),
    ("layouts", Test::InRoot(boards::layouts)),
    ("locked-down", Test::InRoot(boards::locked_down)),
    ("signed", Test::InRoot(boards::signed)),
    ("other-series", Test::InRoot(boards::other_series)),
];

/// The tests that `make test` leaves to `make soak`. Each builds the module or `csf-sync` afresh,
/// in another way.
const LONG: [&str; 6] = [
    "llvm",
    "cargo-install",
    "plain-make",
    "dkms",
    "static",
    "16k-pages",
];

#[derive(Args, Default)]
pub(crate) struct Selection {
    /// The tests to run [default: all]
    #[arg(value_parser = names().collect::<Vec<_>>())]
    names: Vec<String>,
    /// Run those that "make test" leaves out
    #[arg(long, conflicts_with = "names")]
    long: bool,
    /// This process has a mount namespace of its own
    #[arg(long, hide = true)]
    unshared: bool,
}

fn names() -> impl Iterator<Item = &'static str> {
    TESTS.iter().map(|test| test.0)
}

pub(crate) fn short_names() -> impl Iterator<Item = &'static str> {
    names().filter(|name| !LONG.contains(name))
}

impl Selection {
    fn has(&self, name: &str) -> bool {
        match self.long {
            true => LONG.contains(&name),
            false => self.names.is_empty() || self.names.iter().any(|wanted| wanted == name),
        }
    }
}

pub(crate) fn run(selection: &Selection, tally: &mut Tally) -> Result<()> {
    for (name, test) in TESTS {
        if selection.has(name) {
            if let (Test::OnBoard(test), true) = (test, selection.unshared) {
                test()?;
                std::process::exit(0);
            }
            let title = format!("install {name}");
            host::announce(&title);
            let start = Instant::now();
            let result = match test {
                Test::InRoot(test) => test(),
                Test::OnBoard(_) => host::command("unshare")
                    .args(["--map-root-user", "--mount"])
                    .arg(env::current_exe()?)
                    .args(["install", "--unshared", name])
                    .run(),
            };
            println!("{title} took {} s", start.elapsed().as_secs());
            tally.count(&title, result);
        }
    }
    Ok(())
}

/// Runs a shell `script` that must succeed, and returns all that it printed.
fn shell(directory: &Path, script: &str, arguments: &[&dyn AsRef<OsStr>]) -> Result<String> {
    let mut shell = Command::new("bash");
    shell.current_dir(directory).env_remove("CARGO");
    let script = format!("exec 2>&1 </dev/null; {script}");
    shell.args(["-euo", "pipefail", "-c", &script, "bash"]);
    let output = shell.args(arguments).output().context("starting bash")?;
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    ensure!(output.status.success(), "`{script}` failed:\n{text}");
    Ok(text)
}

fn expect(text: &str, wanted: &[&str]) -> Result<()> {
    for part in wanted {
        ensure!(text.contains(part), "no `{part}` in:\n{text}");
    }
    Ok(())
}

fn reject(text: &str, unwanted: &[&str]) -> Result<()> {
    for part in unwanted {
        ensure!(!text.contains(part), "`{part}` in:\n{text}");
    }
    Ok(())
}

/// Returns `build/install/<name>`, emptied.
fn empty_directory(name: &str) -> Result<PathBuf> {
    let name = format!("install/{name}");
    fs::remove_dir_all(host::build_directory(&name)?)?;
    host::build_directory(&name)
}

/// Returns a new copy of the project's files, as a clone would have them.
fn copy_of_checkout(name: &str) -> Result<PathBuf> {
    let copy = empty_directory(name)?;
    let mut cp = host::command("cp");
    cp.args(["--parents", "--no-dereference"]);
    cp.args(host::project_files(&[])?).arg(&copy).run()?;
    Ok(copy)
}
