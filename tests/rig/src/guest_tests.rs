// SPDX-License-Identifier: GPL-2.0

//! Running the tests under `tests/guest`: each test file in a boot of its own.

use crate::cargo;
use crate::kernel::Kernel;
use crate::pool::{self, Job};
use crate::tally::Tally;
use crate::vm::{Machine, Vm};
use crate::{host, test_names};
use anyhow::{ensure, Result};
use cargo_metadata::Package;
use clap::Args;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

/// How a test file is booted unless its package says otherwise.
const DEFAULT_BOOT: &str = "--kernel debug";

/// Held while a guest is put together: the builds share directories.
static PREPARING: Mutex<()> = Mutex::new(());

#[derive(Args, Default)]
pub(crate) struct Selection {
    /// A package under tests/guest [default: all]
    package: Option<String>,
    /// One of its test files, without .rs [default: all]
    file: Option<String>,
    /// Run only the tests whose names hold this
    filter: Option<String>,
    /// The same, in whichever packages and files have such tests
    #[arg(long, conflicts_with = "filter")]
    name: Option<String>,
    /// Boot with these options of `scripts/vm run` instead of the package's
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    boot: Option<String>,
    /// Set a variable for the tests
    #[arg(long, value_name = "NAME=VALUE")]
    env: Vec<String>,
    /// Show what passing tests print too
    #[arg(long)]
    nocapture: bool,
    /// End each boot of the debug kernel and the module with kmemleak's scan
    #[arg(long)]
    leaks: bool,
}

impl Selection {
    /// Lists the test files of `package` that are to be run, as patterns for Cargo.
    fn files<'a>(&'a self, package: &'a Package) -> Result<Vec<&'a str>> {
        let mut files = Vec::new();
        for target in package.targets.iter().filter(|target| target.is_test()) {
            let chosen = self.file.as_ref().is_none_or(|file| *file == target.name);
            if chosen
                && (self.name.is_none()
                    || test_names::of(target)?
                        .iter()
                        .any(|t| t.contains(self.name.as_deref().unwrap_or_default())))
            {
                files.push(target.name.as_str());
            }
        }
        Ok(files)
    }

    fn command(&self) -> String {
        let env = self.env.join(" ");
        let nocapture = if self.nocapture { "--nocapture" } else { "" };
        let filter = self.filter.as_deref().or(self.name.as_deref());
        let filter = filter.unwrap_or_default();
        format!("{env} /usr/bin/tests --test-threads=1 --color=never {nocapture} {filter}")
    }
}

pub(crate) fn run(selection: &Selection, tally: &mut Tally) -> Result<()> {
    let suites = build(selection)?;
    // Output is shown as it comes only if no other guest's can get in between.
    let alone = selection.nocapture || pool::width().min(suites.len()) == 1;
    let width = if alone { 1 } else { pool::width() };
    pool::run(jobs(&suites, selection, alone, &Mutex::new(tally)), width);
    Ok(())
}

/// The `[package.metadata.guest]` table of a package of guest tests.
#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Needs {
    programs: Vec<String>,
    boots: BTreeMap<String, Vec<String>>,
}

fn needs(package: &Package) -> Result<Needs> {
    let table = serde_json::from_value::<Option<Needs>>(package.metadata["guest"].clone())?;
    Ok(table.unwrap_or_default())
}

/// Lists the rig's arguments for each boot of `make test`, and the kernel that it needs.
pub(crate) fn boots() -> Result<Vec<(Vec<String>, Kernel)>> {
    let words = ["guest", "--leaks"].map(String::from);
    Ok(vec![(words.into(), Kernel::Debug)])
}

/// Builds the chosen tests.
pub(crate) fn build(selection: &Selection) -> Result<Vec<Suite>> {
    let wanted = |package: &Package| match &selection.package {
        Some(name) => *name == package.name,
        None => package.targets.iter().any(|target| target.is_test()),
    };
    let mut packages = cargo::guest_packages()?;
    let names: Vec<_> = packages.iter().map(|p| p.name.clone()).collect();
    packages.retain(wanted);
    ensure!(!packages.is_empty(), "choose from {}", names.join(", "));

    let mut suites = Vec::new();
    for package in &packages {
        suites.extend(build_suites(package, selection)?);
    }
    if let Some(name) = &selection.name {
        ensure!(
            !suites.is_empty(),
            "no test under tests/guest has `{name}` in its name"
        );
    }
    Ok(suites)
}

/// Returns a job for each of `suites`. With `echo`, their output is printed as it comes.
pub(crate) fn jobs<'a>(
    suites: &'a [Suite],
    selection: &'a Selection,
    echo: bool,
    tally: &'a Mutex<&mut Tally>,
) -> Vec<Job<'a>> {
    let job = |suite: &'a Suite| -> Job<'a> {
        Box::new(move || suite.run(suite.prepare(selection), selection, echo, tally))
    };
    suites.iter().map(job).collect()
}

/// One boot with one file of tests.
pub(crate) struct Suite {
    name: String,
    boot: String,
    tests: PathBuf,
    /// The package's own programs.
    beside: Vec<PathBuf>,
    /// The workspace's programs to put on the `PATH`.
    programs: Vec<String>,
}

fn build_suites(package: &Package, selection: &Selection) -> Result<Vec<Suite>> {
    let needs = needs(package)?;
    for file in needs.boots.keys() {
        let exists = package.targets.iter().any(|target| target.name == *file);
        ensure!(exists, "{}: the test file {file} is missing", package.name);
    }

    let files = selection.files(package)?;
    if files.is_empty() {
        return Ok(Vec::new());
    }
    host::announce(&format!("Building {}", package.name));
    let programs = package.targets.iter().filter(|target| target.is_bin());
    let beside = programs.map(|program| cargo::build_program(&program.name, &[cargo::GUEST]));
    let beside = beside.collect::<Result<Vec<_>>>()?;

    let mut suites = Vec::new();
    for file in files {
        let path = cargo::guest_test(file)?;
        let boots = match (&selection.boot, needs.boots.get(file)) {
            (Some(boot), _) => vec![boot.clone()],
            (None, Some(boots)) => boots.clone(),
            (None, None) => vec![DEFAULT_BOOT.to_owned()],
        };
        suites.extend(boots.into_iter().map(|boot| Suite {
            name: format!("{} {} ({boot})", package.name, file),
            boot,
            tests: path.clone(),
            beside: beside.clone(),
            programs: needs.programs.clone(),
        }));
    }
    Ok(suites)
}

impl Suite {
    fn prepare(&self, selection: &Selection) -> Result<Vm> {
        let _preparing = pool::lock(&PREPARING);
        host::announce(&self.name);
        let mut machine = Machine::from_options(&self.boot)?;
        machine.leaks |= selection.leaks && machine.can_find_leaks();

        let mut vm = Vm::new(machine)?;
        vm.name = self.name.replace(|c: char| !c.is_alphanumeric(), "_");
        vm.files.add(&self.tests, "usr/bin/tests")?;
        vm.install_programs(&self.programs)?;
        // Where env!("CARGO_BIN_EXE_...") says that they are.
        for program in &self.beside {
            vm.files.add(program, program)?;
        }
        Ok(vm)
    }

    fn run(&self, vm: Result<Vm>, selection: &Selection, echo: bool, tally: &Mutex<&mut Tally>) {
        let start = Instant::now();
        let outcome = vm.and_then(|mut vm| {
            vm.echo = echo;
            vm.run(&selection.command())
        });
        let mut tally = pool::lock(tally);
        let status = outcome.and_then(|outcome| {
            let output = outcome.output.clone();
            let unseen = if echo { "" } else { &output };
            println!("{unseen}{} took {} s", self.name, start.elapsed().as_secs());
            let status = outcome.into_status();
            tally.count_libtest(&self.name, &output, !matches!(status, Ok(1..)));
            status
        });
        if let Err(error) = status {
            tally.fail(format!("{}: {error:#}", self.name));
        }
    }
}
