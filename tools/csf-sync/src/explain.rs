// SPDX-License-Identifier: GPL-2.0

//! `csf-sync explain`.

use crate::saved;
use csf_log::input::{unpack, Paced, Part, Source};
use csf_log::output::{Dot, InputProblem, Json, Output, Summary, Text};
use csf_log::{limits, Event, Incident, Reader, Report, Status};
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const LIVE_REPORT: &str = "/sys/kernel/debug/mali0/report";
const MODULE: &str = "/sys/module/mali_csf_sync";
const KEPT_REPORT: &str = "/sys/class/misc/mali0/devcoredump/data";

const OUTPUT_BYTES: usize = 64 << 10;

const EXIT_STATUSES: &str = "Exit status:
  0  Nothing is stuck.
  1  Something is stuck, or a log holds an incident.
  2  Some input could not be read, or none holds a report or an incident.
  3  Too little is known to tell.";

/// Name the cause of each hang, fault and stuck queue
///
/// Reads the kernel's log from Panthor or Arm's kbase driver, with or without the mali_csf_sync
/// module, and also devcoredumps, csf_sync and csf_sync_why files. A log may be dmesg, syslog, the
/// journal as text or JSON, or logcat, pasted or not. It may be packed with gzip, zstd, xz or zip,
/// and unpack to 2 GiB. A pipe is followed as it grows.
///
/// With no FILE it reads standard input if that is a pipe or a file, and otherwise this machine: the
/// present state of its GPU if the module is loaded, or else its kernel log. That needs root.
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
    /// Read this machine, whatever standard input is
    #[arg(long, conflicts_with = "files")]
    live: bool,
    /// Say only why this process is stuck, following its waits into other processes
    #[arg(long, value_name = "PID", value_parser = clap::value_parser!(u32).range(1..))]
    pid: Option<u32>,
    /// Read a report that "csf-sync list" shows, or the newest
    #[arg(long, value_name = "ID", conflicts_with_all = ["files", "live"])]
    saved: Option<Option<u64>>,
    /// Where the saved reports are
    #[arg(long, short = 'D', default_value = saved::DIRECTORY, requires = "saved")]
    directory: PathBuf,
    /// Files to read; - is standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
}

impl Explain {
    pub(crate) fn run(self) -> io::Result<ExitCode> {
        let mut run = Run {
            out: BufWriter::with_capacity(OUTPUT_BYTES, io::stdout().lock()),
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
            is_followed: false,
            without_reports: Vec::new(),
        };
        if let Some(number) = self.saved {
            run.read_saved(&self.directory, number)?;
        } else if !self.files.is_empty() {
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
            ErrorKind::NotFound => "load mali_csf_sync and mount debugfs, or see csf-sync list",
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

fn standard_input() -> io::Result<File> {
    #[cfg(unix)]
    let own = std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned();
    #[cfg(windows)]
    let own = std::os::windows::io::AsHandle::as_handle(&io::stdin()).try_clone_to_owned();
    own.map(File::from)
}

/// Tells whether standard input is anything but a terminal or `/dev/null`.
fn has_standard_input() -> bool {
    #[cfg(unix)]
    {
        use std::os::unix::fs::FileTypeExt;
        let metadata = standard_input().and_then(|stdin| stdin.metadata());
        metadata.is_ok_and(|metadata| !metadata.file_type().is_char_device())
    }
    #[cfg(not(unix))]
    !io::IsTerminal::is_terminal(&io::stdin())
}

/// Returns a file's name without anything that a terminal would act on.
fn printable(name: &str) -> String {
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
    /// The present input may still be growing.
    is_followed: bool,
    /// The inputs with text in which nothing was found.
    without_reports: Vec<String>,
}

impl<W: Write> Run<W> {
    fn read_path(&mut self, path: &Path) -> io::Result<()> {
        let (name, file) = match path.to_str() {
            Some("-") => ("(standard input)".into(), standard_input()),
            _ => (printable(&path.to_string_lossy()), File::open(path)),
        };
        let result = match file {
            Ok(file) if file.metadata().is_ok_and(|metadata| metadata.is_file()) => {
                self.read(&name, Ok(Source::File(&file)))
            }
            file => {
                self.is_followed = true;
                self.read_stream(&name, file.and_then(Paced::new))
            }
        };
        self.is_followed = false;
        result
    }

    fn read_saved(&mut self, directory: &Path, wanted: Option<u64>) -> io::Result<()> {
        let path = saved::reports(directory).and_then(|reports| {
            let found = reports
                .into_iter()
                .rfind(|saved| wanted.is_none_or(|number| number == saved.0));
            (found.map(|saved| saved.1)).ok_or(io::Error::other(
                "no such report is saved; see csf-sync list",
            ))
        });
        match path {
            Ok(path) => self.read_path(&path),
            Err(error) => self.read(&printable(&directory.to_string_lossy()), Err(error)),
        }
    }

    fn read_stream(&mut self, name: &str, input: io::Result<impl Read>) -> io::Result<()> {
        match input {
            Ok(mut input) => self.read(name, Ok(Source::Stream(&mut input))),
            Err(error) => self.read(name, Err(error)),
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
        #[cfg(target_os = "linux")]
        if fs::exists(MODULE).is_ok_and(|exists| !exists) {
            return self.read_kernel_log("the module is not loaded");
        } else if fs::exists(LIVE_REPORT).is_ok_and(|exists| !exists) {
            return self.read_kernel_log("debugfs is off or not mounted");
        }
        self.read_stream(LIVE_REPORT, open_live_report())?;
        if fs::exists(KEPT_REPORT).is_ok_and(|exists| exists) {
            eprintln!("csf-sync: an earlier timeout is kept; see csf-sync explain {KEPT_REPORT}");
        }
        Ok(())
    }

    #[cfg(target_os = "linux")]
    fn read_kernel_log(&mut self, reason: &str) -> io::Result<()> {
        use csf_log::input::KernelLog;
        eprintln!("csf-sync: {LIVE_REPORT}: {reason}, so the kernel's log is read");
        let log = KernelLog::open().map_err(|error| {
            let advice = "run this as root, or try journalctl -k | csf-sync explain";
            io::Error::new(error.kind(), format!("{error}; {advice}"))
        });
        // A log that was cleared says nothing of the GPU, unlike an empty csf_sync.
        self.read_stream(KernelLog::PATH, log.map(|log| log.chain(&b"-\n"[..])))
    }

    /// Prints what an input holds. Only a failure to print is returned.
    fn read(&mut self, name: &str, source: io::Result<Source<'_>>) -> io::Result<()> {
        let source = match source {
            Ok(source) => source,
            Err(error) => {
                self.add_problem(name, None, error.to_string());
                return Ok(());
            }
        };
        let (mut has_text, mut has_events, mut has_failed) = (false, false, false);
        unpack(source, &mut |Part { member, text }| {
            let name = member.map_or(name.into(), |member| {
                format!("{name}/{}", printable(member))
            });
            match text.and_then(Reader::new) {
                Ok(reader) => {
                    has_text |= member.is_some() || !reader.is_blank();
                    has_events |= self.print_events(&name, reader)?;
                }
                // A bug report holds files of all kinds.
                Err(error) if member.is_some() && error.kind() == ErrorKind::Unsupported => {
                    has_text = true;
                    eprintln!("csf-sync: {name}: {error}");
                }
                Err(error) => {
                    has_failed = true;
                    self.add_problem(&name, None, printable(&error.to_string()));
                }
            }
            Ok(())
        })?;
        self.has_found |= has_events;
        if has_text && !has_events && !has_failed {
            self.without_reports.push(name.into());
        }
        self.out.flush()
    }

    /// Tells whether there was anything to print.
    fn print_events(&mut self, name: &str, reader: Reader<impl Read>) -> io::Result<bool> {
        let mut has_events = false;
        for event in reader {
            has_events = true;
            match event {
                Ok(Event::Report(report)) => self.print_report(name, *report)?,
                Ok(Event::Incident(incident)) => self.print_incident(name, &incident)?,
                Ok(Event::LeftOut(count)) => {
                    self.raise_status(Status::Undecided);
                    let total = &mut self.summary.reports_left_out;
                    *total = total.saturating_add(count);
                }
                Ok(Event::Problem(it)) => self.add_problem(name, Some(it.line), it.message),
                Err(error) => self.add_problem(name, None, printable(&error.to_string())),
            }
            if self.is_followed {
                self.out.flush()?;
            }
        }
        Ok(has_events)
    }

    fn print_report(&mut self, input: &str, report: Report) -> io::Result<()> {
        let report = match self.summary.pid {
            Some(pid) => report.about(pid),
            None => Ok(report),
        };
        self.raise_status(
            report
                .as_ref()
                .map_or_else(|status| *status, Report::status),
        );
        report.map_or(Ok(()), |report| {
            self.form.report(&mut self.out, input, &report)
        })
    }

    fn print_incident(&mut self, input: &str, incident: &Incident) -> io::Result<()> {
        let status = (self.summary.pid).map_or(Status::Stuck, |pid| incident.status_of(pid));
        self.raise_status(status);
        match status {
            Status::NotStuck => Ok(()),
            _ => self.form.incident(&mut self.out, input, incident),
        }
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
        const NOTHING: &str = "no report, csf_sync line or kbase dump is in it, and no fault, \
                               timeout or reset of Panthor or of kbase for a CSF GPU";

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
