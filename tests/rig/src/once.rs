// SPDX-License-Identifier: GPL-2.0

//! Building each thing once in a run, however many of the run's processes need it.
//!
//! Even a build with nothing to do takes Kbuild a second, and makes Cargo wait for any other Cargo.

use crate::host;
use anyhow::Result;
use rustix::fs::{flock, FlockOperation};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{env, os::unix::fs::symlink};
use tempfile::TempDir;

/// Names a directory with a link to each thing that this run has built.
const VARIABLE: &str = "RIG_BUILT";

/// Starts a run, unless this process is part of one. The run lasts as long as the result.
pub(crate) fn begin_run() -> Result<Option<TempDir>> {
    if env::var_os(VARIABLE).is_some() {
        return Ok(None);
    }
    let directory = tempfile::Builder::new().prefix("rig-built-").tempdir()?;
    env::set_var(VARIABLE, directory.path());
    Ok(Some(directory))
}

/// Waits until no other thread or process, of any run in this checkout, is building `name`.
pub(crate) fn lock(name: &str) -> Result<File> {
    let file = File::create(host::build_directory("locks")?.join(name))?;
    flock(&file, FlockOperation::LockExclusive)?;
    Ok(file)
}

/// Returns the path of `name`. Only the first caller in a run has to `make` it.
pub(crate) fn build(name: &str, make: impl FnOnce() -> Result<PathBuf>) -> Result<PathBuf> {
    let Some(built) = env::var_os(VARIABLE) else {
        // A unit test is part of no run.
        return make();
    };
    let link = Path::new(&built).join(name);
    if let Ok(path) = fs::read_link(&link) {
        return Ok(path);
    }
    let _building = lock(name)?;
    if let Ok(path) = fs::read_link(&link) {
        return Ok(path);
    }
    let path = make()?;
    symlink(&path, link)?;
    Ok(path)
}
