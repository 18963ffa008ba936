// SPDX-License-Identifier: GPL-2.0

//! The full report, for devcoredump and debugfs.

use super::{records, Trigger, NO_VERDICTS, VERSION};
use crate::analysis::findings::Analysis;
use crate::analysis::snapshot::name::Name;
use crate::analysis::snapshot::Snapshot;
use crate::analysis::text::dump;
use crate::analysis::text::why::{self, Duration};
use core::fmt::{self, Write};

/// Where and when a full report was made.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    /// The kernel's release.
    pub kernel: Name,
    /// The GPU_ID register, if there is a GPU.
    pub gpu_id: Option<u32>,
    /// Seconds since 1970 began, in UTC.
    pub unix_time: u64,
    /// Milliseconds since boot, to match the report with the kernel log.
    pub uptime_ms: u64,
    /// What caused the report, unless it was asked for.
    pub trigger: Option<&'a Trigger>,
}

/// Writes all of `snapshot`, for people and then without loss.
///
/// `analysis` is that of `snapshot`, if there was memory for it.
pub fn write_full(
    out: &mut dyn Write,
    header: &Header<'_>,
    snapshot: &Snapshot,
    analysis: Option<&Analysis<'_>>,
) -> fmt::Result {
    writeln!(out, "mali_csf_sync full report v{VERSION}")?;
    writeln!(out, "kernel: {}", header.kernel)?;
    match header.gpu_id {
        Some(id) => writeln!(out, "gpu: {id:#010x} (architecture {})", id >> 28)?,
        None => writeln!(out, "gpu: none")?,
    }
    let (time, uptime) = (Utc(header.unix_time), Duration(header.uptime_ms));
    writeln!(out, "time: {time}, {uptime} after boot")?;
    match header.trigger {
        Some(trigger) => writeln!(out, "trigger: {trigger}")?,
        None => writeln!(out, "trigger: none")?,
    }

    writeln!(out, "\n[verdicts]")?;
    match analysis {
        Some(analysis) => why::write(out, analysis, &|_| true)?,
        None => writeln!(out, "{NO_VERDICTS}")?,
    }
    writeln!(out, "\n[operations]")?;
    dump::write(out, snapshot, &|_| true)?;
    writeln!(out, "\n[snapshot]")?;
    records::write(out, snapshot)?;
    writeln!(out, "end of full report")
}

/// Seconds since 1970, which print as in RFC 3339.
struct Utc(u64);

impl fmt::Display for Utc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const DAYS_IN_400_YEARS: u64 = 146_097;

        let (days, second) = (self.0 / 86_400, self.0 % 86_400);
        let mut year = 1970 + 400 * (days / DAYS_IN_400_YEARS);
        let (mut month, mut day) = (1, days % DAYS_IN_400_YEARS);
        loop {
            let length = match month {
                2 if year % 4 == 0 && (year % 100 != 0 || year % 400 == 0) => 29,
                2 => 28,
                4 | 6 | 9 | 11 => 30,
                _ => 31,
            };
            if day < length {
                break;
            }
            day -= length;
            year += month / 12;
            month = month % 12 + 1;
        }
        write!(f, "{year}-{month:02}-{:02}T", day + 1)?;
        let (hour, minute) = (second / 3600, second / 60 % 60);
        write!(f, "{hour:02}:{minute:02}:{:02}Z", second % 60)
    }
}
