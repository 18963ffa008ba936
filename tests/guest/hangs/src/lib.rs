// SPDX-License-Identifier: GPL-2.0

//! The reports in the kernel log, and the queues that they name.

use guest_model::Client;
use guest_support::debugfs::{self, Context};
use guest_support::kmsg::KernelLog;
use guest_support::{module, wait_for, wait_until, PATIENCE};
use panthor_client::{Group, Job};
use std::collections::BTreeSet;
use std::time::Duration;
use std::{process, thread};

const BEGINNING: &str = "timeout report v1: ";
/// The last line of a report.
pub const END: &str = "end of timeout report\n";

/// The default of `fence_signal_timeout_ms`, which Panthor's own timeout comes before.
pub const DEFAULT_TIMEOUT_MS: u32 = 10_000;

/// The log of a freshly loaded module.
pub struct Log(pub KernelLog);

impl Log {
    /// Loads the module afresh, and sets `fence_signal_timeout_ms`.
    pub fn with_timeout(milliseconds: u32) -> Self {
        module::reload("");
        debugfs::write("fence_signal_timeout_ms", milliseconds);
        Self(KernelLog::from_now())
    }

    /// Returns the reports, once the watcher has had two surveys in which to add one too many.
    pub fn reports(&mut self) -> Vec<Report> {
        thread::sleep(Duration::from_millis(600));
        wait_until("the last report to end", || {
            let text = self.0.text();
            text.matches(BEGINNING).count() == text.matches(END).count()
        });
        let reports = self.0.text().split(BEGINNING).skip(1);
        let reports = reports.map(|rest| rest.split_inclusive(END).next().unwrap());
        reports.map(|text| Report(text.into())).collect()
    }

    /// Returns the one report.
    #[track_caller]
    pub fn only_report(&mut self) -> Report {
        let mut reports = self.reports();
        assert_eq!(reports.len(), 1, "{}", self.0.text());
        reports.remove(0)
    }
}

/// The text of one report.
pub struct Report(pub String);

impl Report {
    /// Returns the name of every group that it mentions.
    pub fn groups(&self) -> BTreeSet<&str> {
        let words = self.0.split([' ', ':', '\n']);
        let queues = words.filter(|word| word.starts_with("GPU-"));
        queues
            .map(|queue| queue.rsplit_once('-').unwrap().0)
            .collect()
    }

    /// Checks that it has one root cause, whose line goes on from `verdict:` with `headline`.
    #[track_caller]
    pub fn assert_verdict(&self, headline: &str) {
        assert_eq!(self.0.matches("verdict:").count(), 1, "{}", self.0);
        self.assert_holds(&format!("verdict:{headline}"));
    }

    /// Checks that it holds `part`.
    #[track_caller]
    pub fn assert_holds(&self, part: &str) {
        assert!(self.0.contains(part), "no {part:?} in\n{}", self.0);
    }
}

/// A Panthor client, and its context.
pub struct Program {
    /// The client.
    pub client: Client,
    context: Context,
}

impl Program {
    /// Opens the GPU. Contexts are numbered as they come, and so this one is the newest.
    pub fn open() -> Self {
        let newest = || {
            Context::of(process::id())
                .into_iter()
                .max_by_key(|it| it.id)
        };
        let before = newest().map(|context| context.id);
        let client = Client::open();
        let context = wait_for("a context", || newest().filter(|it| Some(it.id) > before));
        Self { client, context }
    }

    /// Returns what the names of the queues of `group` start with.
    pub fn name(&self, group: &Group) -> String {
        format!("GPU-{}-{}", self.context.id, group.handle())
    }

    /// Returns the client, and its context.
    pub fn into_parts(self) -> (Client, Context) {
        (self.client, self.context)
    }

    /// Reads its `csf_sync`.
    pub fn csf_sync(&self) -> String {
        self.context.csf_sync()
    }
}

/// Waits until Panthor has ended `job` for taking too long.
#[track_caller]
pub fn wait_for_timeout(job: &Job) {
    let error = job.wait(PATIENCE).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ETIMEDOUT));
}
