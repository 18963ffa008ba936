// SPDX-License-Identifier: GPL-2.0

//! Usage: run-tests [--nocapture] NAME...
//!
//! Runs these tests of `/usr/bin/suites`, each in a process of its own and after a reset of the
//! guest. The rig counts a test as passed only if it finds the line `passed NAME`.

use guest_support::reset;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;
use std::{env, io};

/// A file, since a program that a test leaves behind would keep a pipe open.
const OUTPUT: &str = "/tmp/test-output";

fn passes(name: &str, capture: bool) -> io::Result<bool> {
    let mut command = Command::new("suites");
    command.args([
        "--exact",
        name,
        "--include-ignored",
        "--nocapture",
        "--quiet",
    ]);
    let output = File::create(OUTPUT)?;
    if capture {
        command.stdout(output.try_clone()?).stderr(output);
    }
    let mut test = command.process_group(0).spawn()?;
    let status = test.wait()?;
    // SAFETY: The call takes no pointer. It ends the programs that the test has left behind.
    unsafe { libc::killpg(test.id() as i32, libc::SIGKILL) };
    if !status.success() {
        println!("{}{status}", String::from_utf8_lossy(&fs::read(OUTPUT)?));
    }
    Ok(status.success())
}

fn main() -> io::Result<()> {
    let (options, names): (Vec<_>, Vec<_>) =
        env::args().skip(1).partition(|word| word == "--nocapture");
    for name in names {
        let start = Instant::now();
        reset::everything();
        let outcome = if passes(&name, options.is_empty())? {
            "passed"
        } else {
            "FAILED"
        };
        println!("{outcome} {name} ({:.1} s)", start.elapsed().as_secs_f32());
    }
    Ok(())
}
