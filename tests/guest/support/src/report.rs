// SPDX-License-Identifier: GPL-2.0

//! Reads what the module has said of a failure, in the log and in its files.

use guest_faults::raw::{Cast, Scene};
use guest_support::kmsg::KernelLog;
use guest_support::{debugfs, module, shell, wait_for};
use hang_tests::{Log, Program, END};
use std::fs;

const KEPT: &str = "/sys/class/misc/mali0/devcoredump/data";

/// The name that stands for the firmware.
pub const FIRMWARE: &str = "GPU-0-0-0";

/// A scene, and what its queues are called.
pub struct Named {
    /// The scene.
    pub scene: Scene,
    group: String,
}

impl Named {
    /// Sets a scene up in a client of its own.
    pub fn new(cast: Cast) -> Self {
        let (client, context) = Program::open().into_parts();
        let scene = Scene::of(client, cast);
        let group = format!("GPU-{}-{}", context.id, scene.group.handle());
        Self { scene, group }
    }

    /// Returns the name of one of its queues.
    pub fn queue(&self, index: u32) -> String {
        format!("{}-{index}", self.group)
    }

    /// Returns that of the one that goes wrong.
    pub fn culprit(&self) -> String {
        self.queue(self.scene.cast.culprit)
    }

    /// Returns those of the others.
    pub fn siblings(&self) -> Vec<String> {
        let Cast { queues, culprit } = self.scene.cast;
        let others = (0..queues).filter(|&index| index != culprit);
        others.map(|index| self.queue(index)).collect()
    }
}

/// Loads the module afresh with `parameters`, and starts to read the log.
pub fn watch(parameters: &str) -> Log {
    module::reload(parameters);
    Log(KernelLog::from_now())
}

/// Verdicts, from the log or from a file.
pub struct Told(pub String);

impl Told {
    /// Waits for a report in `log`, which must stay the only one, and be of this `event`.
    #[track_caller]
    pub fn once(log: &mut Log, event: &str) -> Self {
        log.0.wait_for(END);
        let text = log.only_report().0;
        println!("{text}");
        assert!(text.starts_with(&format!("{event} in context ")), "{text}");
        let told = Self(text.replace("mali_csf_sync: ", ""));
        told.assert_kept_report_agrees();
        told
    }

    /// Waits until the present full report has a `cause:` line.
    #[track_caller]
    pub fn now(cause: &str) -> Self {
        Self::holding(&format!("cause:{cause} "))
    }

    /// Waits until the verdicts of the present full report hold `part`, and returns them.
    /// `csf-sync` must draw the same from its records.
    #[track_caller]
    pub fn holding(part: &str) -> Self {
        Self::when(part, |told| told.0.contains(part))
    }

    /// The same, for any condition.
    #[track_caller]
    pub fn when(what: &str, is_wanted: impl Fn(&Self) -> bool) -> Self {
        let (report, told) = wait_for(what, || {
            let report = debugfs::read("report");
            let (_, verdicts) = report.split_once("[verdicts]\n").unwrap();
            let told = Self(verdicts.split("\n[operations]").next().unwrap().into());
            is_wanted(&told).then_some((report, told))
        });
        println!("{}", told.0);
        let again = explain(&report, "");
        assert!(again.contains(&told.0), "{again}");
        told
    }

    /// Returns the rest of each line that starts with `key`.
    pub fn lines(&self, key: &str) -> Vec<&str> {
        let lines = self.0.lines();
        let rests = lines.filter_map(|line| line.trim_start().strip_prefix(key));
        rests.map(str::trim_start).collect()
    }

    /// Returns the rest of the one line that starts with `key`.
    #[track_caller]
    pub fn line(&self, key: &str) -> &str {
        let lines = self.lines(key);
        assert_eq!(lines.len(), 1, "{key} in\n{}", self.0);
        lines[0]
    }

    /// Returns the queues that have this `role`.
    pub fn queues(&self, role: &str) -> Vec<&str> {
        let lines = self.lines(&format!("{role}:")).into_iter();
        lines.filter_map(|rest| rest.split(' ').next()).collect()
    }

    /// Checks that there is one finding, which blames `root` and no other queue.
    #[track_caller]
    pub fn assert_root(&self, verdict: &str, cause: &str, root: &str) {
        let headline = format!("{verdict} {root} of ");
        assert!(self.line("verdict:").starts_with(&headline), "{}", self.0);
        assert!(
            self.line("cause:").starts_with(&format!("{cause} ")),
            "{}",
            self.0
        );
        let blamed = [self.queues("root"), self.queues("peer")].concat();
        assert_eq!(blamed, [root], "{}", self.0);
    }

    /// Checks that the one line that starts with `key` holds each of `parts`.
    #[track_caller]
    pub fn assert_says(&self, key: &str, parts: &[&str]) {
        for part in parts {
            assert!(
                self.line(key).contains(part),
                "no {part:?} after {key} in\n{}",
                self.0
            );
        }
    }

    /// Checks that these queues are the victims.
    #[track_caller]
    pub fn assert_victims(&self, victims: &[String]) {
        let mut found = self.queues("victim");
        found.sort_unstable();
        assert_eq!(found, victims, "{}", self.0);
    }

    /// Returns the first and the last number that `at:` gives for the suspects.
    #[track_caller]
    pub fn suspects(&self) -> (u32, u32) {
        let at = self.line("at:").split(" (").next().unwrap();
        let words: Vec<_> = at.rsplit(", ").next().unwrap().split(' ').collect();
        let numbers: Vec<u32> = words.iter().filter_map(|it| it.parse().ok()).collect();
        (numbers[0], numbers[numbers.len() - 2])
    }

    /// Checks that `csf-sync` draws the same from the records of the kept report.
    #[track_caller]
    fn assert_kept_report_agrees(&self) {
        let again = Self(explain(&kept(), ""));
        for key in ["verdict:", "root:", "cause:", "buffer:", "at:"] {
            let (own, all) = (self.lines(key), again.lines(key));
            assert!(
                own.iter().all(|line| all.contains(line)),
                "{}\n{}",
                self.0,
                again.0
            );
        }
    }
}

/// Waits for the devcoredump, and returns it.
#[track_caller]
pub fn kept() -> String {
    wait_for("the devcoredump", || fs::read_to_string(KEPT).ok())
}

/// Returns what `csf-sync explain` with `options` prints of `text`, which it must read whole.
#[track_caller]
pub fn explain(text: &str, options: &str) -> String {
    fs::write("/tmp/saved", text).unwrap();
    shell(&format!(
        "csf-sync explain {options} /tmp/saved; [ $? != 2 ]"
    ))
}

/// Returns an address as the module prints it.
pub fn hex(address: u64) -> String {
    format!("{address:#018x}")
}
