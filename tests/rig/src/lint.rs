// SPDX-License-Identifier: GPL-2.0

//! The linters.

use crate::cargo::{self, cargo};
use crate::host::{self, Run};
use crate::kernel::{self, Kernel, ModuleBuild};
use crate::tally::Tally;
use anyhow::Result;
use std::fs;

type Linter = fn() -> Result<()>;

const LINTERS: &[(&str, Linter)] = &[
    ("rustfmt", rustfmt),
    ("shellcheck", shellcheck),
    ("checkpatch", checkpatch),
    ("Sphinx", sphinx),
    ("Clippy on the programs and tests", clippy_workspace),
    ("Clippy on the module", clippy_module),
];

pub(crate) fn run(tally: &mut Tally) -> Result<()> {
    for (name, linter) in LINTERS {
        host::announce(name);
        tally.count(name, linter());
    }
    Ok(())
}

fn rustfmt() -> Result<()> {
    host::command("rustfmt")
        .args(["--check", "--edition=2021"])
        .args(host::project_files(&["*.rs"])?)
        .run()
}

fn shellcheck() -> Result<()> {
    let mut scripts = host::project_files(&[])?;
    scripts.retain(|file| {
        let text = fs::read_to_string(host::checkout(file)).unwrap_or_default();
        let first = text.lines().next().unwrap_or_default();
        first.starts_with("#!") && first.ends_with("sh") || file.extension() == Some("sh".as_ref())
    });
    let mut shellcheck = host::command("shellcheck");
    shellcheck.arg("--external-sources").args(scripts).run()
}

fn checkpatch() -> Result<()> {
    let source = kernel::source()?;
    host::command(source.join("scripts/checkpatch.pl"))
        .args(["--quiet", "--terse", "--show-types", "--no-tree", "--file"])
        .args(host::project_files(&["*.c", "*.h"])?)
        .run()
}

fn sphinx() -> Result<()> {
    host::command("make").arg("doc").run()
}

/// One pass for the guest's architecture covers the host's packages too: no code of theirs depends
/// on the architecture.
fn clippy_workspace() -> Result<()> {
    let options = [
        "--all-targets",
        "--locked",
        cargo::GUEST,
        "--",
        "-Dwarnings",
    ];
    cargo("clippy").args(options).run()
}

fn clippy_module() -> Result<()> {
    let build = ModuleBuild {
        kunit: true,
        clippy: true,
    };
    Kernel::Debug.build_module(build).map(drop)
}
