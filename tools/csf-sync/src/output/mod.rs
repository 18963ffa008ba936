// SPDX-License-Identifier: GPL-2.0

//! The forms in which reports are printed. Each prints a report as soon as it has been read.

mod dot;
mod json;
mod text;

pub use dot::Dot;
pub use json::Json;
pub use text::Text;

use crate::report::{Format, Member, Report, Status};
use serde::Serialize;
use std::io::{self, Write};

/// A form of output.
pub trait Output {
    /// Prints one report, which was found in the input of this name.
    fn report(&mut self, out: &mut dyn Write, input: &str, report: &Report) -> io::Result<()>;

    /// Ends the output.
    fn finish(&mut self, out: &mut dyn Write, summary: &Summary) -> io::Result<()>;
}

/// What all the inputs add up to.
#[derive(Serialize)]
pub struct Summary {
    /// The worst news among them.
    pub status: Status,
    /// How many reports the module's rate limit has kept out of the logs.
    pub reports_left_out: u64,
    /// The first things that could not be read.
    pub problems: Vec<Complaint>,
    /// How many more there were.
    pub problems_left_out: u64,
}

/// Something that could not be read.
#[derive(Serialize)]
pub struct Complaint {
    /// The input's name.
    pub input: String,
    /// The line, unless it is the whole input.
    pub line: Option<u64>,
    /// The cause.
    pub message: String,
}

fn title(input: &str, report: &Report) -> String {
    let format = match report.format {
        Format::FullReport => "full report",
        Format::TimeoutReport => "timeout report",
        Format::CsfSync => "csf_sync",
        Format::CsfSyncWhy => "csf_sync_why",
        Format::Kbase => "kbase dump",
    };
    let lack = if report.complete { "" } else { ", incomplete" };
    format!("{input}:{}: {format}{lack}", report.line)
}

fn owner(member: &Member) -> String {
    match (&member.process, member.pid) {
        (Some(name), Some(pid)) => format!("{name} (pid {pid})"),
        (None, Some(pid)) => format!("pid {pid}"),
        (_, None) => "an unknown process".into(),
    }
}
