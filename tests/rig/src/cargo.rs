// SPDX-License-Identifier: GPL-2.0

//! The workspace's programs and tests.

use crate::host::{self, Run};
use crate::tally::Tally;
use anyhow::{Context, Result};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// The target of guest programs.
pub(crate) const GUEST: &str = "--target=aarch64-unknown-linux-gnu";

#[derive(Deserialize)]
pub(crate) struct Package {
    pub(crate) name: String,
    pub(crate) targets: Vec<Target>,
    manifest_path: PathBuf,
    metadata: Option<Metadata>,
}

#[derive(Deserialize)]
pub(crate) struct Target {
    pub(crate) name: String,
    pub(crate) src_path: PathBuf,
    kind: Vec<String>,
}

#[derive(Deserialize)]
struct Metadata {
    guest: GuestNeeds,
}

/// The `[package.metadata.guest]` table of a package of guest tests.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct GuestNeeds {
    /// Programs of the workspace to put on the guest's `PATH`.
    pub(crate) programs: Vec<String>,
    /// For a test file, the options of `scripts/vm run` for each boot that runs it.
    pub(crate) boots: BTreeMap<String, Vec<String>>,
}

/// A program that Cargo built.
pub(crate) struct Executable {
    pub(crate) target: Target,
    pub(crate) path: PathBuf,
}

impl Target {
    pub(crate) fn is(&self, kind: &str) -> bool {
        self.kind.iter().any(|own| own == kind)
    }
}

impl Package {
    pub(crate) fn runs_in_guest(&self) -> bool {
        self.manifest_path
            .starts_with(host::checkout("tests/guest"))
    }

    pub(crate) fn guest_needs(&self) -> GuestNeeds {
        let needs = self.metadata.as_ref().map(|table| table.guest.clone());
        needs.unwrap_or_default()
    }
}

pub(crate) fn cargo(subcommand: &str) -> Command {
    let mut cargo = host::command("cargo");
    cargo.args([subcommand, "--quiet"]);
    cargo
}

pub(crate) fn packages() -> Result<Vec<Package>> {
    #[derive(Deserialize)]
    struct Workspace {
        packages: Vec<Package>,
    }
    let json = cargo("metadata")
        .args(["--no-deps", "--format-version=1"])
        .read()?;
    Ok(serde_json::from_str::<Workspace>(&json)?.packages)
}

/// Runs a Cargo command that builds, and returns the programs that it made.
pub(crate) fn executables(cargo: &mut Command) -> Result<Vec<Executable>> {
    #[derive(Deserialize)]
    struct Message {
        target: Option<Target>,
        executable: Option<PathBuf>,
    }
    let messages = cargo
        .arg("--message-format=json-render-diagnostics")
        .read()?;
    let mut executables = Vec::new();
    for line in messages.lines() {
        let message: Message = serde_json::from_str(line)?;
        if let (Some(target), Some(path)) = (message.target, message.executable) {
            executables.push(Executable { target, path });
        }
    }
    Ok(executables)
}

/// Builds the workspace's program `name`, and returns its path.
pub(crate) fn build_program(name: &str, options: &[&str]) -> Result<PathBuf> {
    let holds_it = |package: &Package| {
        let mut targets = package.targets.iter();
        targets.any(|target| target.is("bin") && target.name == name)
    };
    let package = packages()?.into_iter().find(holds_it);
    let package = package.with_context(|| format!("the project has no program {name}"))?;
    let selection = ["--package", &package.name, "--bin", name];
    let built = executables(cargo("build").args(selection).args(options))?.pop();
    Ok(built.context("Cargo built nothing")?.path)
}

pub(crate) fn run_host_tests(tally: &mut Tally) -> Result<()> {
    host::announce("Host tests");
    let mut test = host::command("cargo");
    test.args(["test", "--workspace", "--no-fail-fast"]);
    for package in packages()?.iter().filter(|p| p.runs_in_guest()) {
        test.args(["--exclude", &package.name]);
    }
    let mut child = test.stdout(Stdio::piped()).spawn()?;
    let output = host::echo(child.stdout.take().context("no pipe")?)?;
    tally.count_libtest("host", &output, child.wait()?.success());
    Ok(())
}
