// SPDX-License-Identifier: GPL-2.0

//! A report whose lines are still coming.

use crate::finding::Verdicts;
use crate::kbase::Dump;
use crate::listing::Listing;
use crate::parse::error::Parsed;
use crate::parse::records::Records;
use crate::parse::why::Why;
use crate::parse::words::split_at_first;
use crate::report::{Format, Report};

pub(crate) struct Draft {
    pub(crate) report: Report,
    pub(crate) listing: Listing,
    pub(crate) why: Why,
    pub(crate) records: Records,
    pub(crate) kbase: Dump,
    /// Its first line was seen.
    pub(crate) has_start: bool,
    /// Its last line was seen.
    pub(crate) has_end: bool,
    /// Its version is not known, so its lines are passed over.
    pub(crate) is_refused: bool,
    /// The first line that could not be parsed.
    pub(crate) damaged_at: Option<u64>,
    pub(crate) last_line: u64,
}

impl Draft {
    pub(crate) fn new(format: Format, line: u64) -> Self {
        Self {
            report: Report::new(format, line),
            listing: Listing::default(),
            why: Why::default(),
            records: Records::default(),
            kbase: Dump::default(),
            has_start: false,
            has_end: false,
            is_refused: false,
            damaged_at: None,
            last_line: line,
        }
    }

    /// Takes a line that starts with a plain key, unless this kind of report has no such line.
    pub(crate) fn add_keyed(&mut self, line: &str, may_be_cut: bool) -> Option<Parsed<()>> {
        let report = &mut self.report;
        let parts = split_at_first(line, b':');
        let parts = parts.and_then(|(key, rest)| Some((key, rest.strip_prefix(' ')?)));
        let (key, value) = parts.unwrap_or_default();
        let field = match (report.format, key) {
            (Format::CsfSync, _) => return None,
            (Format::Kbase, _) => return self.kbase.add_keyed(line, may_be_cut),
            (Format::FullReport, _) if line.starts_with("csf.") => {
                return Some(self.records.add(line));
            }
            (Format::FullReport, "kernel") => &mut report.kernel,
            (Format::FullReport, "gpu") => &mut report.gpu,
            (Format::FullReport, "time") => &mut report.time,
            (Format::FullReport, "trigger") => &mut report.trigger,
            (Format::TimeoutReport, "full report") => &mut report.saved_at,
            _ => return self.why.add(line),
        };
        if field.is_none() && value != "none" {
            *field = Some(value.into());
        }
        Some(Ok(()))
    }

    /// Works out the verdicts from the best evidence that the report has.
    ///
    /// The text of a full report comes before its records, so it has been parsed too. Only now does it
    /// show whether a record is missing, in which case that text is all there is.
    pub(crate) fn finish(mut self) -> Option<Report> {
        if self.is_refused {
            return None;
        }
        self.note_losses();
        let mut report = self.report;
        let mut verdicts = self.why.finish();
        if let Some(snapshot) = self.records.finish() {
            drop((self.listing, verdicts));
            verdicts = Verdicts::of(&snapshot);
            report.snapshot = snapshot;
        } else {
            if report.format == Format::FullReport && report.complete {
                report.mark_incomplete("records of its snapshot are missing");
            }
            if report.format == Format::Kbase {
                self.kbase.finish(&mut self.listing, &mut report);
            }
            // The module saw the whole device, so its verdicts beat any drawn from these lines.
            if !verdicts.has_begun() {
                let own = self
                    .listing
                    .judge(!report.complete || !verdicts.notes.is_empty());
                verdicts.findings = own.findings;
                verdicts.notes.extend(own.notes);
            }
            report.snapshot = self.listing.into_snapshot();
            report.snapshot.incomplete |= verdicts.nothing_read;
        }
        report.findings = verdicts.findings;
        report.notes.extend(verdicts.notes);
        Some(report)
    }

    fn note_losses(&mut self) {
        let report = &mut self.report;
        if matches!(report.format, Format::FullReport | Format::TimeoutReport) {
            if !self.has_start {
                report.mark_incomplete("the start of this report is missing");
            }
            if !self.has_end {
                report
                    .mark_incomplete(format!("this report breaks off at line {}", self.last_line));
            }
        }
        if let Some(line) = self.damaged_at {
            report.mark_incomplete(format!("line {line} cannot be read"));
        }
    }
}
