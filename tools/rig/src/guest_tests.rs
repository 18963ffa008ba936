// SPDX-License-Identifier: GPL-2.0

//! Running the tests under `tests/guest`: each test file in a boot of its own.

use crate::cargo::{self, Executable, Package};
use crate::host;
use crate::kernel::Kernel;
use crate::tally::Tally;
use crate::vm::{Machine, Vm};
use anyhow::{ensure, Result};
use clap::Args;
use std::time::Instant;

/// How a test file is booted unless its package says otherwise.
const DEFAULT_BOOT: &str = "--kernel debug";

#[derive(Args, Default)]
pub(crate) struct Selection {
    /// A package under tests/guest [default: all]
    package: Option<String>,
    /// One of its test files, without .rs [default: all]
    file: Option<String>,
    /// Run only the tests whose names hold this
    filter: Option<String>,
    /// Boot with these options of `scripts/vm run` instead of the package's
    #[arg(long, value_name = "OPTIONS", allow_hyphen_values = true)]
    boot: Option<String>,
    /// Set a variable for the tests
    #[arg(long, value_name = "NAME=VALUE")]
    env: Vec<String>,
    /// Show what passing tests print too
    #[arg(long)]
    nocapture: bool,
    /// End each boot of the debug kernel with kmemleak's scan
    #[arg(long)]
    leaks: bool,
}

impl Selection {
    pub(crate) fn everything() -> Self {
        Self {
            leaks: true,
            ..Self::default()
        }
    }

    fn command(&self) -> String {
        let env = self.env.join(" ");
        let nocapture = if self.nocapture { "--nocapture" } else { "" };
        let filter = self.filter.as_deref().unwrap_or_default();
        format!("{env} /usr/bin/tests --test-threads=1 --color=never {nocapture} {filter}")
    }
}

pub(crate) fn run(selection: &Selection, tally: &mut Tally) -> Result<()> {
    let wanted = |package: &Package| match &selection.package {
        Some(name) => *name == package.name,
        None => package.targets.iter().any(|target| target.is("test")),
    };
    let mut packages = cargo::packages()?;
    packages.retain(Package::runs_in_guest);
    let names: Vec<_> = packages.iter().map(|p| p.name.clone()).collect();
    packages.retain(wanted);
    ensure!(!packages.is_empty(), "choose from {}", names.join(", "));
    packages
        .iter()
        .try_for_each(|package| run_package(package, selection, tally))
}

fn run_package(package: &Package, selection: &Selection, tally: &mut Tally) -> Result<()> {
    let needs = package.guest_needs();
    for file in needs.boots.keys() {
        let exists = package.targets.iter().any(|target| target.name == *file);
        ensure!(exists, "{}: the test file {file} is missing", package.name);
    }

    let built = cargo::executables(
        cargo::cargo("build")
            .args([cargo::GUEST, "--package", &package.name])
            .args(["--test", selection.file.as_deref().unwrap_or("*")]),
    )?;
    let (mut tests, programs): (Vec<Executable>, Vec<_>) =
        built.into_iter().partition(|built| built.target.is("test"));
    tests.sort_by(|a, b| a.target.name.cmp(&b.target.name));

    for test in tests {
        let boots = match (&selection.boot, needs.boots.get(&test.target.name)) {
            (Some(boot), _) => vec![boot.clone()],
            (None, Some(boots)) => boots.clone(),
            (None, None) => vec![DEFAULT_BOOT.to_owned()],
        };
        for boot in boots {
            let suite = format!("{} {} ({boot})", package.name, test.target.name);
            host::announce(&suite);
            let mut machine = Machine::from_options(&boot)?;
            machine.leaks |= selection.leaks && machine.kernel == Kernel::Debug;

            let mut vm = Vm::new(machine)?;
            vm.files.add(&test.path, "usr/bin/tests")?;
            vm.install_programs(&needs.programs)?;
            // Where env!("CARGO_BIN_EXE_...") says that they are.
            for program in &programs {
                vm.files.add(&program.path, &program.path)?;
            }

            let start = Instant::now();
            let outcome = vm.run(&selection.command())?;
            println!("{suite} took {} s", start.elapsed().as_secs());
            let output = outcome.output.clone();
            let status = outcome.into_status();
            tally.count_libtest(&suite, &output, !matches!(status, Ok(1..)));
            if let Err(error) = status {
                tally.fail(format!("{suite}: {error:#}"));
            }
        }
    }
    Ok(())
}
