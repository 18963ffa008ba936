// SPDX-License-Identifier: GPL-2.0

//! `csf-sync explain`.

use csf_sync::output::{Dot, InputProblem, Json, Output, Summary, Text};
use csf_sync::{limits, Event, Reader, Report, Status};
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const LIVE_REPORT: &str = "/sys/kernel/debug/mali0/report";
const KEPT_REPORT: &str = "/sys/class/misc/mali0/devcoredump/data";

const EXIT_STATUSES: &str = "Exit status:
  0  Nothing is stuck.
  1  Something is stuck.
  2  Some input could not be read, or none holds a report.
  3  Too little is known to tell.";

/// Name the root cause of each stuck queue
///
/// Reads kernel logs, devcoredumps, csf_sync and csf_sync_why files, and the dumps of Arm's kbase
/// driver, with any prefixes and other lines among them. With no FILE it reads standard input if
/// that is a pipe or a file, and otherwise the present state of this machine's GPU, which needs
/// root and the mali_csf_sync module.
#[derive(clap::Args)]
#[command(after_long_help = EXIT_STATUSES)]
pub(crate) struct Explain {
    /// Print JSON, for scripts
    #[arg(long, conflicts_with = "dot")]
    json: bool,
    /// Print the wait graph, for Graphviz's dot
    #[arg(long)]
    dot: bool,
    /// Also print the instructions and registers at each root, from a full report
    #[arg(long, conflicts_with_all = ["json", "dot"])]
    stream: bool,
    /// Read the present state of this machine's GPU, whatever standard input is
    #[arg(long, conflicts_with = "files")]
    live: bool,
    /// Say only why this process is stuck, following its waits into other processes
    #[arg(long, value_name = "PID", value_parser = clap::value_parser!(u32).range(1..))]
    pid: Option<u32>,
    /// Files to read; - is standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
}

impl Explain {
    pub(crate) fn run(self) -> io::Result<ExitCode> {
        let mut run = Run {
            out: BufWriter::new(io::stdout().lock()),
            form: match (self.json, self.dot) {
                (true, _) => Box::new(Json::default()),
                (_, true) => Box::new(Dot::default()),
                _ if self.stream => Box::new(Text::with_streams()),
                _ => Box::new(Text::default()),
            },
            summary: Summary {
                status: Status::NotStuck,
                reports_left_out: 0,
                problems: Vec::new(),
                problems_left_out: 0,
                pid: self.pid,
            },
            has_found: false,
            without_reports: Vec::new(),
        };
        if !self.files.is_empty() {
            self.files.iter().try_for_each(|path| run.read_path(path))?;
        } else if !self.live && has_standard_input() {
            run.read_path("-".as_ref())?;
        } else {
            run.read_live()?;
        }
        Ok(ExitCode::from(match run.finish()? {
            Status::NotStuck => 0,
            Status::Stuck => 1,
            Status::Unreadable => crate::exit_status::FAILURE,
            Status::Undecided => 3,
        }))
    }
}

/// Opens the module's report of the present state, or says what to do about it.
pub(crate) fn open_live_report() -> io::Result<File> {
    File::open(LIVE_REPORT).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "run this as root",
            ErrorKind::NotFound => "load mali_csf_sync and mount debugfs, or name a FILE",
            _ => "try again",
        };
        io::Error::new(error.kind(), format!("{error}; {advice}"))
    })
}

/// Returns the process of this machine to which thread `id` belongs.
fn process_of(id: u32) -> io::Result<u32> {
    let status = fs::read(format!("/proc/{id}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let group = status.lines().find_map(|line| line.strip_prefix("Tgid:"));
    (group.and_then(|group| group.trim().parse().ok()))
        .ok_or(io::Error::other("there is no such process"))
}

/// Tells whether standard input is anything but a terminal or `/dev/null`.
fn has_standard_input() -> bool {
    #[cfg(unix)]
    {
        use std::os::{fd::AsFd, unix::fs::FileTypeExt};
        let stdin = io::stdin().as_fd().try_clone_to_owned();
        let metadata = stdin.and_then(|stdin| File::from(stdin).metadata());
        metadata.is_ok_and(|metadata| !metadata.file_type().is_char_device())
    }
    #[cfg(not(unix))]
    !io::IsTerminal::is_terminal(&io::stdin())
}

/// Returns a file's name without anything that a terminal would act on.
fn printable(path: &Path) -> String {
    let name = path.to_string_lossy();
    let shown = name.chars().map(|character| match character {
        '"' | '\'' | '\\' => character.to_string(),
        _ => character.escape_debug().to_string(),
    });
    shown.collect()
}

struct Run<W> {
    out: W,
    form: Box<dyn Output>,
    summary: Summary,
    has_found: bool,
    /// The inputs with text in which nothing was found.
    without_reports: Vec<String>,
}

impl<W: Write> Run<W> {
    fn read_path(&mut self, path: &Path) -> io::Result<()> {
        match path.to_str() {
            Some("-") => self.read("(standard input)", Ok(io::stdin().lock())),
            _ => self.read(&printable(path), File::open(path)),
        }
    }

    fn read_live(&mut self) -> io::Result<()> {
        if let Some(pid) = self.summary.pid {
            match process_of(pid) {
                Ok(process) => self.summary.pid = Some(process),
                Err(error) => {
                    self.add_problem(&format!("pid {pid}"), None, error.to_string());
                    return Ok(());
                }
            }
        }
        self.read(LIVE_REPORT, open_live_report())?;
        if fs::exists(KEPT_REPORT).is_ok_and(|exists| exists) {
            eprintln!("csf-sync: an earlier timeout is kept; see csf-sync explain {KEPT_REPORT}");
        }
        Ok(())
    }

    /// Prints what an input holds. Only a failure to print is returned.
    fn read(&mut self, name: &str, input: io::Result<impl Read>) -> io::Result<()> {
        let reader = match input.and_then(Reader::new) {
            Ok(reader) => reader,
            Err(error) => {
                self.add_problem(name, None, error.to_string());
                return Ok(());
            }
        };
        let (is_blank, mut has_events) = (reader.is_blank(), false);
        for event in reader {
            has_events = true;
            match event {
                Ok(Event::Report(report)) => match self.summary.pid {
                    None => self.print(name, &report)?,
                    Some(pid) => match report.about(pid) {
                        Ok(report) => self.print(name, &report)?,
                        Err(status) => self.raise_status(status),
                    },
                },
                Ok(Event::LeftOut(count)) => {
                    self.raise_status(Status::Undecided);
                    let total = &mut self.summary.reports_left_out;
                    *total = total.saturating_add(count);
                }
                Ok(Event::Problem(it)) => self.add_problem(name, Some(it.line), it.message),
                Err(error) => self.add_problem(name, None, error.to_string()),
            }
        }
        self.has_found |= has_events;
        if !has_events && !is_blank {
            self.without_reports.push(name.into());
        }
        Ok(())
    }

    fn print(&mut self, input: &str, report: &Report) -> io::Result<()> {
        self.raise_status(report.status());
        self.form.report(&mut self.out, input, report)?;
        // The input may be a log that is still growing.
        self.out.flush()
    }

    fn raise_status(&mut self, status: Status) {
        self.summary.status = self.summary.status.max(status);
    }

    fn add_problem(&mut self, input: &str, line: Option<u64>, message: String) {
        self.raise_status(Status::Unreadable);
        if self.summary.problems.len() == limits::PROBLEMS {
            self.summary.problems_left_out += 1;
            return;
        }
        let place = line.map(|line| format!(":{line}")).unwrap_or_default();
        eprintln!("csf-sync: {input}{place}: {message}");
        self.summary.problems.push(InputProblem {
            input: input.into(),
            line,
            message,
        });
    }

    fn finish(mut self) -> io::Result<Status> {
        const NOTHING: &str = "no report, csf_sync line or kbase dump is in it";

        // Of a set of rotated logs, most hold no report.
        for input in std::mem::take(&mut self.without_reports) {
            match self.has_found {
                true => eprintln!("csf-sync: {input}: {NOTHING}"),
                false => self.add_problem(&input, None, NOTHING.into()),
            }
        }
        if self.summary.problems_left_out > 0 {
            eprintln!("csf-sync: {} more problems", self.summary.problems_left_out);
        }
        self.form.finish(&mut self.out, &self.summary)?;
        self.out.flush().map(|()| self.summary.status)
    }
}
