// SPDX-License-Identifier: GPL-2.0

//! Fuzzes the target that `FUZZ_TARGET` names or, without libFuzzer, runs it on the given files.

#![cfg_attr(feature = "libfuzzer", no_main)]

mod log;
mod page_table;
mod walk;

use std::sync::LazyLock;

struct Target {
    name: &'static str,
    /// Panics if the input shows a bug.
    run: fn(&[u8]),
    /// Inputs to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

static TARGETS: &[Target] = &[
    Target {
        name: "walk",
        run: walk::run,
        seeds: walk::seeds,
    },
    Target {
        name: "page-table",
        run: page_table::run,
        seeds: page_table::seeds,
    },
    Target {
        name: "log",
        run: log::run,
        seeds: log::seeds,
    },
];

/// The chosen target. Its seeds are written to the directory that `FUZZ_CORPUS` names, if any.
static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let Some(target) = TARGETS.iter().find(|target| target.name == name) else {
        let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
        eprintln!("fuzz: the target must be one of {}", names.join(", "));
        std::process::exit(2);
    };
    if let Ok(corpus) = std::env::var("FUZZ_CORPUS") {
        for (index, seed) in (target.seeds)().iter().enumerate() {
            std::fs::write(format!("{corpus}/seed-{index}"), seed).expect("writing a seed");
        }
    }
    target
});

#[cfg(feature = "libfuzzer")]
libfuzzer_sys::fuzz_target!(init: LazyLock::force(&CHOSEN), |input: &[u8]| (CHOSEN.run)(input));

#[cfg(not(feature = "libfuzzer"))]
fn main() -> std::io::Result<()> {
    for file in std::env::args_os().skip(1) {
        (CHOSEN.run)(&std::fs::read(file)?);
    }
    Ok(())
}

#[test]
fn every_target_passes_on_its_seeds_and_on_their_beginnings() {
    for target in TARGETS {
        for seed in (target.seeds)() {
            let lengths = (0..seed.len()).step_by(61).chain([seed.len()]);
            lengths.for_each(|length| (target.run)(&seed[..length]));
        }
    }
}
