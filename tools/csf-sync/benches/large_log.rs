// SPDX-License-Identifier: GPL-2.0

//! The processor time and memory of `csf-sync explain` on large logs, beside `grep -c queue:`.

use csf_sync::limits::{QUEUES, RECORDS};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use verdict_tests::{add, full_report, gpu, gt, header, snapshot};

const LOG_BYTES: usize = 1_000_000_000;
const MEMORY_TARGET_MB: f64 = 50.0;

const REPORT: &str = include_str!("../tests/fixtures/timeout-report-v1.log");

const OTHER_LINES: &str = "\
[ 1201.000417] usb 2-1: new SuperSpeed USB device number 3 using xhci-hcd
[ 1201.203001] r8169 0004:41:00.0 enP4p65s0: Link is Up - 2.5Gbps/Full - flow control rx/tx
[ 1202.771830] EXT4-fs (nvme0n1p2): re-mounted 3f1c09aa-77de-4c0b r/w. Quota mode: none.
[ 1203.118254] audit: type=1400 audit(1700000000.118:61): apparmor=\"STATUS\" operation=\"load\"
";

/// Returns the processor seconds and the peak megabytes of `command` on `log`, and its status.
#[expect(clippy::zombie_processes, reason = "wait4 reaps it")]
fn measure(command: &mut Command, log: &Path) -> (f64, f64, i32) {
    // grep stops at the first match if its output is /dev/null.
    let mut child = command.arg(log).stdout(Stdio::piped()).spawn().unwrap();
    io::copy(&mut child.stdout.take().unwrap(), &mut io::sink()).unwrap();
    // SAFETY: The structure holds only integers.
    let (mut status, mut usage) = (0, unsafe { std::mem::zeroed::<libc::rusage>() });
    // SAFETY: Both pointers are to live values of the right types.
    assert!(unsafe { libc::wait4(child.id() as i32, &mut status, 0, &mut usage) } > 0);
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    let megabytes = usage.ru_maxrss as f64 * 1024.0 / 1e6;
    let seconds = seconds(usage.ru_utime) + seconds(usage.ru_stime);
    (seconds, megabytes, libc::WEXITSTATUS(status))
}

fn write_repeated(path: &Path, text: &str) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    for _ in 0..LOG_BYTES.div_ceil(text.len()) {
        file.write_all(text.as_bytes()).unwrap();
    }
    file.flush().unwrap();
}

/// Returns a full report with as many queues as the reader takes, and nearly as many records.
fn largest_report() -> String {
    let queues = (0..QUEUES as u32).map(|group| {
        let address = 0x10 * u64::from(group);
        let queue = gpu(group, 0).started(gt(address + 0x10, 0));
        (2..RECORDS / QUEUES).fold(queue, |queue, _| queue.then(add(address, 1)))
    });
    full_report(&snapshot(queues), &header())
}

/// A name, and the text that its log repeats.
type Case = (&'static str, fn() -> String);

fn main() -> ExitCode {
    let log = Path::new(env!("CARGO_TARGET_TMPDIR")).join("large.log");
    let cases: [Case; 3] = [
        ("a report in each megabyte", || {
            OTHER_LINES.repeat(3000) + REPORT
        }),
        ("nothing but reports", || REPORT.into()),
        ("reports of the largest size", largest_report),
    ];
    // A child's peak memory starts from its parent's, so another process makes each log.
    if let Some((_, text)) = cases
        .iter()
        .find(|case| std::env::args().any(|it| it == case.0))
    {
        write_repeated(&log, &text());
        return ExitCode::SUCCESS;
    }

    let mut result = ExitCode::SUCCESS;
    println!(
        "{:30}{:>10}{:>10}{:>16}",
        "1 GB of log with", "csf-sync", "memory", "grep -c queue:"
    );
    for (name, _) in cases {
        let mut writer = Command::new(std::env::current_exe().unwrap());
        assert!(writer.arg(name).status().unwrap().success());
        let (grep, ..) = measure(Command::new("grep").args(["-c", "queue:"]), &log);
        let program = env!("CARGO_BIN_EXE_csf-sync");
        let (seconds, megabytes, status) = measure(Command::new(program).arg("explain"), &log);
        fs::remove_file(&log).unwrap();
        println!("{name:30}{seconds:>8.2} s{megabytes:>7.1} MB{grep:>14.2} s");
        if status != 1 || megabytes >= MEMORY_TARGET_MB {
            println!("MISSED: exit status 1 in under {MEMORY_TARGET_MB} MB");
            result = ExitCode::FAILURE;
        }
    }
    result
}
