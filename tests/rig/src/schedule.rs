// SPDX-License-Identifier: GPL-2.0

//! What `make check` and `make test` run, and what runs beside what.
//!
//! Most of a module's build takes one core, and so do most guests. So there is other work for each
//! core wherever the two share no build directory.

use crate::guest_tests::{self, Selection};
use crate::packages::Packages;
use crate::pool::{self, Job};
use crate::tally::Tally;
use crate::{compile_fail, install, kernel, lint, subtask};
use anyhow::{anyhow, Result};
use std::sync::Mutex;
use std::thread;

/// Runs the linters, and the host's tests beside them.
pub(crate) fn check(tally: &mut Tally) -> Result<()> {
    thread::scope(|scope| {
        let host_tests = scope.spawn(|| subtask::run("host"));
        lint::run(tally)?;
        let finished = host_tests.join();
        (finished.map_err(|_| anyhow!("lost the host's tests"))?).report(tally);
        Ok(())
    })
}

pub(crate) fn everything(tally: &mut Tally) -> Result<()> {
    thread::scope(|scope| {
        // What fails here is tried again by the test that needs it, and fails that.
        scope.spawn(Packages::fetch_all);
        scope.spawn(kernel::prepare_all);
        check(tally)?;
        compile_fail::run(tally)
    })?;

    let selection = Selection::everything();
    let suites = guest_tests::build(&selection)?;
    let tally = Mutex::new(tally);
    let run = |task: &str| subtask::run(task).report(&mut pool::lock(&tally));
    let mut jobs: Vec<Job<'_>> = vec![
        // These share their build directories, so they are one job. As the longest, it goes first.
        Box::new(|| install::short_names().for_each(|name| run(&format!("install {name}")))),
        Box::new(|| run("kunit")),
    ];
    jobs.extend(guest_tests::jobs(&suites, &selection, false, &tally));
    pool::run(jobs, pool::width());
    Ok(())
}
