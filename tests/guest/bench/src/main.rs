// SPDX-License-Identifier: GPL-2.0

//! Measures the module beside a baseline, in a guest whose clock counts instructions.
//!
//! Arguments choose groups by name, and `--profile` adds a profile of each.
//! The exit status is 1 if a target is missed.

mod fences;
mod measure;
mod objects;
mod panthor;
mod profile;
mod size;

use anyhow::{ensure, Result};
use guest_support::debugfs;
use std::process::ExitCode;

/// One comparison.
struct Row {
    work: String,
    ours: f64,
    baseline: f64,
    /// The highest ratio that meets the target.
    target: f64,
}

impl Row {
    fn new(work: impl Into<String>, ours: f64, baseline: f64, target: f64) -> Self {
        Self {
            work: work.into(),
            ours,
            baseline,
            target,
        }
    }
}

type Group = fn() -> Result<Vec<Row>>;

const GROUPS: [(&str, Group); 10] = [
    ("signal", fences::signal),
    ("enqueue", objects::enqueue),
    ("relay", fences::relay),
    ("timer", fences::timer),
    ("wake", objects::wake),
    ("panthor", panthor::submission),
    ("dump", || size::reading("csf_sync")),
    ("why", || size::reading("csf_sync_why")),
    ("array", fences::array),
    ("queue", size::empty_queue),
];

fn main() -> Result<ExitCode> {
    let (profile, chosen): (Vec<_>, Vec<_>) = std::env::args()
        .skip(1)
        .partition(|word| word == "--profile");
    let names = GROUPS.map(|(name, _)| name);
    let is_known = |name: &String| names.contains(&name.as_str());
    ensure!(
        chosen.iter().all(is_known),
        "choose from {}",
        names.join(", ")
    );
    measure::prepare()?;

    let mut missed = 0;
    println!(
        "{:<52} {:>11} {:>11} {:>6} {:>6}",
        "Instructions, or bytes where stated", "Ours", "Baseline", "Ratio", "Target"
    );
    for (name, group) in GROUPS {
        if !chosen.is_empty() && !chosen.iter().any(|wanted| wanted == name) {
            continue;
        }
        debugfs::reset_controls();
        for Row {
            work,
            ours,
            baseline,
            target,
        } in group()?
        {
            let ratio = ours / baseline;
            let is_met = ratio <= target;
            missed += u8::from(!is_met);
            let verdict = if is_met { "met" } else { "MISSED" };
            println!(
                "{work:<52} {ours:>11.0} {baseline:>11.0} {ratio:>6.3} {target:>6.2} {verdict}"
            );
        }
        if !profile.is_empty() {
            profile::print(|| group().map(drop))?;
        }
    }
    Ok(missed.min(1).into())
}
