// SPDX-License-Identifier: GPL-2.0

//! A sampling profiler for a kernel without perf: a fast timer, and the stack that it interrupts.

use crate::measure;
use anyhow::Result;
use std::collections::HashMap;
use std::fs;
use std::time::Duration;

const TRIGGER: &str = "events/timer/hrtimer_expire_entry/trigger";
const SHOWN: usize = 45;

/// Runs `work`, and prints the functions in which the most samples fell.
pub(crate) fn print(work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    let write = |file: &str, text| fs::write(format!("/sys/kernel/tracing/{file}"), text);
    write("buffer_size_kb", "16384")?;
    write("trace", "")?;
    write(TRIGGER, "stacktrace")?;
    measure::sample_during(Duration::from_micros(97), || Ok(()), work)?;
    write(TRIGGER, "!stacktrace")?;

    let trace = fs::read_to_string("/sys/kernel/tracing/trace")?;
    let mut counts = HashMap::<_, usize>::new();
    for stack in trace.split("<stack trace>").skip(1) {
        let frames = stack.lines().filter_map(|line| line.strip_prefix(" => "));
        let mut interrupted = frames.skip_while(|&frame| frame != "el1h_64_irq").skip(1);
        let function = interrupted.next().unwrap_or("(user space)");
        let is_ours = stack.contains("mali_csf_sync");
        *counts.entry((function, is_ours)).or_default() += 1;
    }
    let total: usize = counts.values().sum();
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    println!("{total} samples; * marks those in the module or called from it");
    for ((function, is_ours), count) in counts.into_iter().take(SHOWN) {
        let share = 100.0 * count as f64 / total as f64;
        println!(
            "{share:5.1}% {} {function}",
            if is_ours { '*' } else { ' ' }
        );
    }
    Ok(())
}
