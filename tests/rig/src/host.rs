// SPDX-License-Identifier: GPL-2.0

//! The checkout, and running programs in it.

use anyhow::{ensure, Context, Result};
use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs};

/// Found as the rig runs, since a path that was compiled in would not follow a moved checkout.
static CHECKOUT: LazyLock<PathBuf> = LazyLock::new(|| {
    let rig = env::current_exe().expect("/proc is mounted");
    let top = rig.ancestors().find(|top| top.join("Kbuild").exists());
    top.expect("the rig is built inside the checkout").into()
});

/// Returns a path in the checkout.
pub(crate) fn checkout(path: impl AsRef<Path>) -> PathBuf {
    CHECKOUT.join(path).components().collect()
}

/// Returns a directory under `build/`, creating it.
pub(crate) fn build_directory(name: &str) -> Result<PathBuf> {
    let directory = checkout("build").join(name);
    fs::create_dir_all(&directory).with_context(|| format!("creating {}", directory.display()))?;
    Ok(directory)
}

/// Prepares a command that runs at the top of the checkout, with no input.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir(checkout("")).stdin(Stdio::null());
    command
}

/// Lists the project's files that match any of git's `patterns`, relative to the checkout.
pub(crate) fn project_files(patterns: &[&str]) -> Result<Vec<PathBuf>> {
    let listing = command("git")
        .args(["ls-files", "--cached", "--others", "--exclude-standard"])
        .args(patterns)
        .read()?;
    let files = listing.lines().map(PathBuf::from);
    Ok(files.filter(|file| checkout(file).exists()).collect())
}

/// Says what the rig is doing.
pub(crate) fn announce(step: &str) {
    eprintln!("==> {step}");
}

/// Copies `source` to standard output as it arrives, and returns it.
pub(crate) fn echo(source: impl Read) -> Result<String> {
    let mut source = BufReader::new(source);
    let mut all = Vec::new();
    loop {
        let chunk = source.fill_buf()?;
        if chunk.is_empty() {
            return Ok(String::from_utf8_lossy(&all).into_owned());
        }
        io::stdout().write_all(chunk)?;
        io::stdout().flush()?;
        all.extend_from_slice(chunk);
        let length = chunk.len();
        source.consume(length);
    }
}

/// Returns all of `source`.
pub(crate) fn read_all(mut source: impl Read) -> Result<String> {
    let mut all = Vec::new();
    source.read_to_end(&mut all)?;
    Ok(String::from_utf8_lossy(&all).into_owned())
}

/// Ways to run a command for which a non-zero status is an error.
pub(crate) trait Run {
    /// Runs it with its output sent to standard error, which keeps the rig's standard output clean.
    fn run(&mut self) -> Result<()>;

    /// Runs it, and returns its standard output.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        output_of(self.stdout(io::stderr())).map(drop)
    }

    fn read(&mut self) -> Result<String> {
        output_of(self)
    }
}

fn output_of(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("starting {program}"))?;
    ensure!(output.status.success(), "{program}: {}", output.status);
    Ok(String::from_utf8(output.stdout)?)
}
