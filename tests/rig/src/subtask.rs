// SPDX-License-Identifier: GPL-2.0

//! Running one of the rig's tasks beside others, in a process whose output is kept apart.

use crate::host;
use crate::tally::Tally;
use anyhow::Result;
use std::env;
use std::io::Seek;

/// A task that has ended.
pub(crate) struct Finished {
    name: String,
    /// All that it printed, and whether it succeeded.
    outcome: Result<(String, bool)>,
}

/// Runs `scripts/rig TASK`.
pub(crate) fn run(task: &str) -> Finished {
    host::announce(&format!("Starting {task}, whose output follows as it ends"));
    Finished {
        name: task.to_owned(),
        outcome: capture(task),
    }
}

fn capture(task: &str) -> Result<(String, bool)> {
    let mut log = tempfile::tempfile()?;
    let status = host::command(env::current_exe()?)
        .args(task.split(' '))
        .stdout(log.try_clone()?)
        .stderr(log.try_clone()?)
        .status()?;
    log.rewind()?;
    Ok((host::read_all(log)?, status.success()))
}

impl Finished {
    /// Prints its output, and counts its tests.
    pub(crate) fn report(self, tally: &mut Tally) {
        match self.outcome {
            Ok((output, succeeded)) => {
                print!("{}", Tally::without_summary(&output));
                tally.count_subtask(&self.name, &output, succeeded);
            }
            Err(error) => tally.count(&self.name, Err(error)),
        }
    }
}
