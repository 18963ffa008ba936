// SPDX-License-Identifier: GPL-2.0

//! Measures `csf-sync explain`, whose path is the argument, on a generated kernel log of 1 GB.
//!
//! The exit status is 1 if it takes too much memory.

use anyhow::{ensure, Context, Result};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::process::{Command, ExitCode, Stdio};
use std::time::Instant;

const LOG_BYTES: usize = 1_000_000_000;
const MOST_MEMORY_MB: f64 = 50.0;
const LINES_BETWEEN_REPORTS: usize = 1000;
const REPORT: &str =
    include_str!("../../../../tools/csf-sync/tests/fixtures/timeout-report-v1.log");

/// Writes the log, and returns the number of reports in it.
fn generate(out: impl Write) -> io::Result<usize> {
    let mut block = String::new();
    for line in 0..LINES_BETWEEN_REPORTS {
        block += &format!("[   60.{line:06}] ");
        block += &match line % 3 {
            0 => format!("usb 1-1: new high-speed USB device number {line} using xhci-hcd\n"),
            1 => format!("EXT4-fs (mmcblk0p2): re-mounted {line:08x} r/w. Quota mode: none.\n"),
            _ => format!("rk_gmac-dwmac fe1c0000.ethernet end0: Link is Up - {line}Mbps/Full\n"),
        };
    }
    block += REPORT;
    let (mut out, reports) = (BufWriter::new(out), LOG_BYTES.div_ceil(block.len()));
    (0..reports).try_for_each(|_| out.write_all(block.as_bytes()))?;
    out.flush().map(|()| reports)
}

struct Run {
    status: i32,
    /// How many lines of its output hold the word that was asked for.
    matches: usize,
    wall_seconds: f64,
    cpu_seconds: f64,
    memory_mb: f64,
}

fn run(command: &mut Command, word: &str) -> Result<Run> {
    let start = Instant::now();
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let mut matches = 0;
    for line in BufReader::new(child.stdout.take().context("no pipe")?).lines() {
        matches += usize::from(line?.contains(word));
    }
    let mut status = 0;
    // SAFETY: Zeros are a valid `rusage`, and both results are writable.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        ensure!(libc::wait4(child.id() as i32, &mut status, 0, &mut usage) > 0);
        usage
    };
    ensure!(libc::WIFEXITED(status), "{command:?} was killed");
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    Ok(Run {
        status: libc::WEXITSTATUS(status),
        matches,
        wall_seconds: start.elapsed().as_secs_f64(),
        cpu_seconds: seconds(usage.ru_utime) + seconds(usage.ru_stime),
        memory_mb: usage.ru_maxrss as f64 * 1024.0 / 1e6,
    })
}

fn main() -> Result<ExitCode> {
    let program = std::env::args()
        .nth(1)
        .context("give the path of csf-sync")?;
    // Not in /tmp, which may be memory.
    let log = tempfile::NamedTempFile::new_in(std::env::current_exe()?.with_file_name(""))?;
    let reports = generate(log.as_file())?;

    let grep = run(
        Command::new("grep").args(["-c", "queue:"]).arg(log.path()),
        "",
    )?;
    let explain = run(
        Command::new(program).arg("explain").arg(log.path()),
        "has not moved for",
    )?;
    ensure!(
        grep.status == 0 && explain.status == 1,
        "the hang was not found"
    );
    ensure!(
        explain.matches == reports,
        "{} of {reports} reports were read",
        explain.matches
    );

    println!(
        "{:<40} {:>8} {:>8} {:>8}",
        format!("A log of 1 GB with {reports} reports"),
        "Wall, s",
        "CPU, s",
        "Peak, MB"
    );
    for (name, run) in [("grep -c queue:", &grep), ("csf-sync explain", &explain)] {
        println!(
            "{name:<40} {:>8.2} {:>8.2} {:>8.1}",
            run.wall_seconds, run.cpu_seconds, run.memory_mb
        );
    }
    let is_met = explain.memory_mb < MOST_MEMORY_MB;
    println!(
        "Under {MOST_MEMORY_MB} MB: {}",
        if is_met { "met" } else { "MISSED" }
    );
    Ok(u8::from(!is_met).into())
}
