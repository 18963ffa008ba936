// SPDX-License-Identifier: GPL-2.0

//! Counting the instructions between two of the kernel's trace events.

use anyhow::{ensure, Context as _, Result};
use std::collections::HashMap;
use std::fs;

const INSTANCE: &str = "/sys/kernel/tracing/instances/bench";

/// What one task did between an opening event and the closing one with the same fields.
pub(crate) struct Span {
    pub(crate) fields: String,
    /// The instructions for which it had the CPU.
    pub(crate) ran: f64,
    /// The time for which it was off the CPU by its own choice.
    pub(crate) slept: f64,
}

/// Runs `work`, and returns the spans between the events `open` and `close` of `system`.
pub(crate) fn spans(
    system: &str,
    [open, close]: [&str; 2],
    work: impl FnOnce() -> Result<()>,
) -> Result<Vec<Span>> {
    let events = [(system, open), (system, close), ("sched", "sched_switch")];
    let text = record(&events, work)?;

    let mut tasks = HashMap::<&str, Task>::new();
    let mut opened = HashMap::new();
    let mut spans = Vec::new();
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let event = Event::parse(line).with_context(|| format!("a strange event: {line}"))?;
        let task = tasks.entry(event.pid).or_default();
        task.advance_to(event.time);
        if event.name == open {
            opened.insert((event.pid, event.fields), *task);
        } else if event.name == close {
            let start = opened.remove(&(event.pid, event.fields));
            spans.extend(start.map(|start| Span {
                fields: event.fields.to_owned(),
                ran: task.ran - start.ran,
                slept: task.slept - start.slept,
            }));
        } else {
            task.state = match event.field("prev_state=")? {
                "R" | "R+" => State::Preempted,
                _ => State::Asleep,
            };
            let next = tasks.entry(event.field("next_pid=")?).or_default();
            next.advance_to(event.time);
            next.state = State::Running;
        }
    }
    Ok(spans)
}

fn record(events: &[(&str, &str)], work: impl FnOnce() -> Result<()>) -> Result<String> {
    let write = |file: &str, text| fs::write(format!("{INSTANCE}/{file}"), text);
    let read = |file: &str| fs::read_to_string(format!("{INSTANCE}/{file}"));
    fs::create_dir(INSTANCE)?;
    write("buffer_size_kb", "16384")?;
    write("options/irq-info", "0")?;
    for (system, event) in events {
        write(&format!("events/{system}/{event}/enable"), "1")?;
    }
    let outcome = work();
    write("tracing_on", "0")?;
    let (statistics, text) = (read("per_cpu/cpu0/stats")?, read("trace")?);
    fs::remove_dir(INSTANCE)?;
    ensure!(statistics.contains("\noverrun: 0\n"), "events were lost");
    outcome.map(|()| text)
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Running,
    Preempted,
    Asleep,
}

/// Where a task's time has gone.
#[derive(Clone, Copy, Default)]
struct Task {
    state: State,
    since: f64,
    ran: f64,
    slept: f64,
}

impl Task {
    fn advance_to(&mut self, time: f64) {
        match self.state {
            State::Running => self.ran += time - self.since,
            State::Asleep => self.slept += time - self.since,
            State::Preempted => {}
        }
        self.since = time;
    }
}

struct Event<'a> {
    pid: &'a str,
    time: f64,
    name: &'a str,
    fields: &'a str,
}

impl<'a> Event<'a> {
    /// Reads `{task}-{pid} [000] {seconds}: {name}: {fields}`.
    fn parse(line: &'a str) -> Option<Self> {
        let (task, rest) = line.split_once("[000]")?;
        let (seconds, rest) = rest.split_once(": ")?;
        let (name, fields) = rest.split_once(": ")?;
        Some(Self {
            pid: task.trim_end().rsplit_once('-')?.1,
            time: (seconds.trim().parse::<f64>().ok()? * 1e9).round(),
            name,
            fields,
        })
    }

    fn field(&self, key: &str) -> Result<&'a str> {
        let mut words = self.fields.split(' ');
        let value = words.find_map(|word| word.strip_prefix(key));
        value.with_context(|| format!("no {key} in {}", self.fields))
    }
}
