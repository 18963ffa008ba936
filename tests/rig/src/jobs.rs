// SPDX-License-Identifier: GPL-2.0

//! Running processes side by side, each as soon as what it needs is there, and timing them.

use crate::host;
use crate::tally::Tally;
use anyhow::{anyhow, Result};
use std::collections::HashMap;
use std::io::Seek;
use std::process::Command;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};
use wait4::Wait4;

/// Jobs wait only for the jobs of their own lane to make room.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    /// Jobs that use all the CPU time that they can get.
    Busy,
    /// Guests that spend much of their time waiting for timeouts.
    Guest,
}

/// What a job adds to the tally, unless it fails.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Counts {
    /// It only prepares for other jobs.
    Nothing,
    /// It is one check.
    One,
    /// It is a run of the rig that ends with a tally of its own.
    ItsTally,
}

pub(crate) struct Job {
    pub(crate) name: String,
    pub(crate) command: Command,
    pub(crate) lane: Lane,
    pub(crate) counts: Counts,
    /// The names of earlier jobs that must have succeeded.
    pub(crate) needs: Vec<String>,
}

/// What a job's process left behind.
struct Ended {
    output: String,
    succeeded: bool,
    /// Of the process and all its descendants.
    cpu: Duration,
}

impl Job {
    fn run(&mut self) -> Result<Ended> {
        let mut log = tempfile::tempfile()?;
        let command = self.command.stdout(log.try_clone()?);
        let usage = command.stderr(log.try_clone()?).spawn()?.wait4()?;
        log.rewind()?;
        Ok(Ended {
            output: host::read_all(log)?,
            succeeded: usage.status.success(),
            cpu: usage.rusage.utime + usage.rusage.stime,
        })
    }

    fn report(&self, ended: &Ended, tally: &mut Tally) {
        print!("{}", Tally::without_summary(&ended.output));
        match self.counts {
            Counts::ItsTally => tally.count_subtask(&self.name, &ended.output, ended.succeeded),
            _ if !ended.succeeded => tally.fail(self.name.clone()),
            Counts::One => tally.pass(1),
            Counts::Nothing => {}
        }
    }
}

/// Runs `waiting`, the earlier ones first, with at most `room(lane)` at once in each lane.
pub(crate) fn run(mut waiting: Vec<Job>, room: impl Fn(Lane) -> usize, tally: &mut Tally) {
    let (sender, receiver) = mpsc::channel();
    let (start, mut times) = (Instant::now(), Vec::new());
    let mut running: Vec<Lane> = Vec::new();
    let mut succeeded = HashMap::new();
    loop {
        let can_start = |job: &Job| {
            let in_lane = running.iter().filter(|lane| **lane == job.lane).count();
            let is_met = |need: &String| succeeded.get(need) == Some(&true);
            in_lane < room(job.lane) && job.needs.iter().all(is_met)
        };
        if let Some(index) = waiting.iter().position(can_start) {
            let (mut job, sender, began) = (waiting.remove(index), sender.clone(), start.elapsed());
            host::announce(&format!("{} s: starting {}", began.as_secs(), job.name));
            running.push(job.lane);
            thread::spawn(move || {
                let ended = job.run();
                sender.send((job, began, ended)).ok()
            });
            continue;
        }
        if running.is_empty() {
            break;
        }
        let (job, began, ended) = receiver.recv().expect("this thread holds a sender");
        running.remove(
            running
                .iter()
                .position(|lane| *lane == job.lane)
                .unwrap_or(0),
        );
        let now = start.elapsed();
        host::announce(&format!("{} s: output of {}", now.as_secs(), job.name));
        match ended {
            Ok(ended) => {
                job.report(&ended, tally);
                times.push((began, now - began, ended.cpu, job.name.clone()));
                succeeded.insert(job.name, ended.succeeded);
            }
            Err(error) => tally.count(&job.name, Err(error)),
        }
    }
    for job in waiting {
        let needs = job.needs.join(", ");
        tally.count(&job.name, Err(anyhow!("did not run: it needs {needs}")));
    }

    times.sort();
    let cpu = times.iter().map(|time| time.2).sum();
    times.push((Duration::ZERO, start.elapsed(), cpu, "all".to_owned()));
    println!("\n==> Seconds\nstart  wall   CPU  job");
    for (began, wall, cpu, name) in times {
        let [began, wall, cpu] = [began, wall, cpu].map(|time| time.as_secs());
        println!("{began:5} {wall:5} {cpu:5}  {name}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs shell scripts, given as (name, lane, need, script), in one directory, one to a lane.
    fn counts(scripts: &[(&str, Lane, Option<&str>, &str)]) -> (usize, Vec<String>) {
        let directory = tempfile::tempdir().unwrap();
        let jobs = scripts.iter().map(|&(name, lane, need, script)| {
            let mut command = Command::new("timeout");
            command.args(["60", "sh", "-c", script]);
            command.current_dir(&directory);
            Job {
                name: name.to_owned(),
                command,
                lane,
                counts: Counts::One,
                needs: need.into_iter().map(String::from).collect(),
            }
        });
        let mut tally = Tally::default();
        run(jobs.collect(), |_| 1, &mut tally);
        tally.into_counts()
    }

    #[test]
    fn a_job_waits_for_its_needs_and_its_lane_but_for_nothing_else() {
        let build = "until test -e early; do sleep 0.01; done; touch built";
        let scripts = [
            ("build", Lane::Busy, None, build),
            ("same lane", Lane::Busy, None, "test -e built"),
            ("late", Lane::Guest, Some("build"), "test -e built"),
            ("early", Lane::Guest, None, "touch early"),
        ];
        assert_eq!(counts(&scripts), (4, vec![]));
    }

    #[test]
    fn a_job_whose_need_has_failed_fails_without_running() {
        let scripts = [
            ("build", Lane::Busy, None, "false"),
            ("boot", Lane::Guest, Some("build"), "true"),
        ];
        let failures = ["build", "boot: did not run: it needs build"];
        assert_eq!(counts(&scripts), (0, failures.map(String::from).into()));
    }
}
