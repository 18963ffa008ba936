// SPDX-License-Identifier: GPL-2.0

//! Text for people, in the words of `csf_sync_why`.

use super::{owner, title, Output, Summary};
use crate::report::{Finding, Format, Report, Status};
use csf_analysis::text::why::{BLIND, IDLE};
use std::io::{self, Write};

/// Prints text.
#[derive(Default)]
pub struct Text {
    has_begun: bool,
}

impl Output for Text {
    fn report(&mut self, out: &mut dyn Write, input: &str, report: &Report) -> io::Result<()> {
        if std::mem::replace(&mut self.has_begun, true) {
            writeln!(out)?;
        }
        writeln!(out, "== {}", title(input, report))?;
        write_field(out, "trigger", &report.trigger)?;
        for finding in &report.findings {
            write_finding(out, finding)?;
        }
        if report.findings.is_empty() {
            let is_blind = report.may_lack_queues();
            writeln!(out, "{}", if is_blind { BLIND } else { IDLE })?;
        }
        // Nowhere else does one see what kbase's raw instructions mean.
        if report.format == Format::Kbase {
            let mut lines = String::new();
            csf_analysis::text::dump::write(&mut lines, &report.snapshot, &|_| true)
                .map_err(io::Error::other)?;
            out.write_all(lines.as_bytes())?;
        }
        for note in &report.notes {
            writeln!(out, "note: {note}")?;
        }
        write_field(out, "kernel", &report.kernel)?;
        write_field(out, "gpu", &report.gpu)?;
        write_field(out, "time", &report.time)?;
        write_field(out, "full report", &report.saved_at)
    }

    fn finish(&mut self, out: &mut dyn Write, summary: &Summary) -> io::Result<()> {
        match summary.reports_left_out {
            0 if !self.has_begun && summary.status == Status::NotStuck => {
                writeln!(
                    out,
                    "idle: The input is empty, as an idle context's csf_sync is."
                )
            }
            0 => Ok(()),
            count => {
                let gap = if self.has_begun { "\n" } else { "" };
                writeln!(
                    out,
                    "{gap}note: The module kept {count} more reports out of the log."
                )
            }
        }
    }
}

fn write_field(out: &mut dyn Write, key: &str, value: &Option<String>) -> io::Result<()> {
    value
        .iter()
        .try_for_each(|value| writeln!(out, "{key}: {value}"))
}

fn write_finding(out: &mut dyn Write, finding: &Finding) -> io::Result<()> {
    writeln!(out, "verdict:{} {}", finding.verdict, finding.summary)?;
    for member in &finding.queues {
        let (role, queue) = (member.role.key(), &member.queue);
        writeln!(out, "  {role}:{queue} of {}", owner(member))?;
        for detail in &member.details {
            writeln!(out, "    {}: {}", detail.key, detail.text)?;
        }
    }
    (finding.left_out.iter()).try_for_each(|count| writeln!(out, "  left out: {count}"))
}
