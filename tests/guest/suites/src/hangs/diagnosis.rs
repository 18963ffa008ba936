// SPDX-License-Identifier: GPL-2.0

//! Every way in which a user can ask about a hang, which must all give one answer.

use guest_support::debugfs::{self, Context};
use guest_support::kmsg::KernelLog;
use guest_support::{module, wait_for};
use std::fs;
use std::process::{Command, Stdio};

pub(crate) const KEPT: &str = "/sys/class/misc/mali0/devcoredump/data";

/// The exit statuses of `csf-sync explain`.
pub(crate) const NOT_STUCK: i32 = 0;
pub(crate) const STUCK: i32 = 1;

/// A freshly loaded module, and its log.
pub(crate) struct Scene {
    pub(crate) log: KernelLog,
}

impl Scene {
    /// Starts with the controls at their defaults.
    pub(crate) fn new() -> Self {
        module::reload("");
        let log = KernelLog::from_now();
        Self { log }
    }

    /// Starts with a short timeout, which does not expire until [`Scene::time_out`].
    pub(crate) fn on_hold() -> Self {
        let scene = Self::new();
        debugfs::write("fence_signal_timeout_enable", 0);
        debugfs::write("fence_signal_timeout_ms", 300);
        scene
    }

    /// Waits for `verdict` on `root` in `csf_sync_why`, and then lets the timer expire. The live
    /// report, the log and the kept report must all say so, and `csf-sync` must agree with each.
    ///
    /// Returns `csf_sync_why`.
    #[track_caller]
    pub(crate) fn diagnose(&mut self, context: Context, verdict: &str, root: &str) -> String {
        let headline = format!("verdict:{verdict} {root} of ");
        let why = wait_for_verdict(context, &headline);
        assert_eq!(why.matches("verdict:").count(), 1, "{why}");
        let live = debugfs::read("report");
        let (logged, kept) = self.time_out();
        for report in [live, logged, kept] {
            assert!(report.contains(&headline), "no {headline:?} in\n{report}");
            assert_explained(&report, STUCK);
        }
        why
    }

    /// Lets the timer expire, and returns the first report in the log, and the one that is kept.
    #[track_caller]
    pub(crate) fn time_out(&mut self) -> (String, String) {
        const END: &str = "end of timeout report\n";

        debugfs::write("fence_signal_timeout_enable", 1);
        let logged = self.log.wait_for(END).split_inclusive(END).next().unwrap();
        println!("{logged}");
        (logged.into(), kept())
    }
}

/// Waits for the devcoredump, and returns it.
#[track_caller]
pub(crate) fn kept() -> String {
    wait_for("the devcoredump", || fs::read_to_string(KEPT).ok())
}

/// Waits until a context's `csf_sync_why` starts with `headline`, and returns it.
#[track_caller]
pub(crate) fn wait_for_verdict(context: Context, headline: &str) -> String {
    let mut shown = String::new();
    let why = wait_for(headline, || {
        let why = context.why();
        let first = why.lines().next().unwrap_or_default();
        // If the wait is in vain, this says what came instead.
        if first != shown && !first.starts_with(headline) {
            println!("for now: {first}");
            shown = first.into();
        }
        why.starts_with(headline).then_some(why)
    });
    println!("{}{why}", context.csf_sync());
    why
}

/// Waits for the one context of process `pid` that is not `other`.
#[track_caller]
pub(crate) fn context_of(pid: u32, other: Option<Context>) -> Context {
    wait_for("a context's directory", || {
        let mut contexts = Context::of(pid);
        contexts.retain(|&context| Some(context) != other);
        contexts.first().copied().filter(|_| contexts.len() == 1)
    })
}

/// Runs `csf-sync explain`, which must find no bad line, and returns its status and output.
#[track_caller]
pub(crate) fn explain(arguments: &[&str]) -> (i32, String) {
    let mut command = Command::new("csf-sync");
    command.arg("explain").args(arguments).stdin(Stdio::null());
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(errors.lines().all(|line| line.contains(KEPT)), "{errors}");
    let text = String::from_utf8(output.stdout).unwrap();
    (output.status.code().unwrap(), text)
}

/// Returns the lines of `text` that give verdicts and describe queues.
fn verdict_lines(text: &str) -> Vec<&str> {
    let lines = text.lines();
    let lines = lines.map(|line| line.strip_prefix("mali_csf_sync: ").unwrap_or(line));
    let is_wanted = |line: &&str| line.starts_with("verdict:") || line.starts_with("  ");
    lines.filter(is_wanted).collect()
}

/// Checks that `csf-sync` makes of a saved `report` just what the module has written in it.
/// A fault that Panthor has logged beside it must be the one incident.
#[track_caller]
pub(crate) fn assert_explained(report: &str, status: i32) -> String {
    fs::write("/tmp/saved", report).unwrap();
    let (found, text) = explain(&["/tmp/saved"]);
    let is_incident = |part: &&str| part.lines().next().unwrap().contains(": incident of ");
    let (incidents, reports): (Vec<_>, Vec<_>) = text.split("\n== ").partition(is_incident);
    assert_eq!(verdict_lines(&reports.join("\n")), verdict_lines(report));
    let has_fault = report.contains("[drm] CS_FA");
    assert_eq!(incidents.len(), usize::from(has_fault), "{text}");
    assert!(
        text.contains("verdict:") && !text.contains("incomplete"),
        "{text}"
    );
    assert_eq!(found, status, "{text}");
    text
}

/// Checks that `text` holds each of `parts`.
#[track_caller]
pub(crate) fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in\n{text}");
    }
}
