// SPDX-License-Identifier: GPL-2.0

//! Judging a boot by what the kernel printed.

use anyhow::{bail, Context, Result};

/// What starts a warning, an oops, or a report of KASAN, lockdep or another checker.
const COMPLAINTS: &[&str] = &[
    "WARNING:",
    "BUG:",
    "kernel BUG",
    "INFO: ",
    "ODEBUG:",
    "Internal error:",
    "Unable to handle kernel",
    "Kernel panic",
    "rust_kernel: panicked",
    "rcu: INFO:",
    "watchdog: BUG:",
    "------------[ cut here ]",
];

/// How many lines of the console an error quotes.
const QUOTED_LINES: usize = 90;

/// Returns the console's lines without their timestamps.
fn messages(console: &str) -> impl Iterator<Item = &str> {
    console.lines().map(|line| {
        let stamped = line.strip_prefix('[').and_then(|l| l.split_once("] "));
        stamped.map_or(line, |(_, message)| message).trim_end()
    })
}

/// Returns the status of the guest's command, if the boot was clean and ran to its end.
pub(crate) fn exit_status(console: &str) -> Result<u8> {
    let lines: Vec<_> = messages(console).collect();
    let quote = |from: usize| {
        let quoted = lines[from..].iter().take(QUOTED_LINES);
        quoted.copied().collect::<Vec<_>>().join("\n")
    };
    let end = lines.len().saturating_sub(QUOTED_LINES / 2);

    let complains = |line: &&str| COMPLAINTS.iter().any(|start| line.starts_with(start));
    if let Some(first) = lines.iter().position(complains) {
        bail!("the kernel complained:\n{}", quote(first));
    }
    if let Some(reason) = lines.iter().find_map(|l| l.strip_prefix("rig: failed: ")) {
        bail!("{reason}:\n{}", quote(end));
    }
    let status = lines.iter().find_map(|l| l.strip_prefix("rig: exit "));
    let status = status.with_context(|| format!("the guest did not finish:\n{}", quote(end)))?;
    Ok(status.parse()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(console: &str) -> String {
        exit_status(console).unwrap_err().to_string()
    }

    #[test]
    fn a_clean_boot_gives_the_status() {
        let console = "[ 1.0] panthor: job timeout\r\n[ 2.0] rig: exit 3\r\n";
        assert_eq!(exit_status(console).unwrap(), 3);
    }

    #[test]
    fn a_complaint_outweighs_a_good_status() {
        for complaint in [
            "WARNING: possible circular locking dependency detected",
            "BUG: KASAN: slab-use-after-free in f",
            "Internal error: Oops: 0000000096000004 [#1]",
            "INFO: task f:1 blocked for more than 120 seconds.",
        ] {
            let console = format!("[ 1.0] {complaint}\n[ 2.0] rig: exit 0\n");
            assert!(error(&console).contains(complaint));
        }
    }

    #[test]
    fn an_unfinished_boot_fails() {
        assert!(error("[ 1.0] Run /init\n").starts_with("the guest did not finish"));
        assert!(error("[ 1.0] rig: failed: no GPU\n").starts_with("no GPU"));
    }
}
