// SPDX-License-Identifier: GPL-2.0

//! Holds the verdicts of `csf_sync_why`, or of a report in the log, against the truth.

use super::truth::Truth;
use guest_support::report::{Member, Report};

/// The words with which the module owns up to a gap.
const GAPS: [&str; 3] = ["truncated", "cut short", "unknown"];

/// What a text must say.
pub(crate) struct Expected<'a> {
    pub(crate) token: &'a str,
    pub(crate) truth: &'a Truth,
    /// Whether other queues may be `running`.
    pub(crate) has_busy_queue: bool,
}

impl Expected<'_> {
    /// Returns what is wrong with `csf_sync_why`.
    pub(crate) fn judge_why(&self, why: &str) -> Vec<String> {
        self.judge("csf_sync_why", why, usize::MAX)
    }

    /// Returns what is wrong with all that was logged during one hang, which `event` reports.
    pub(crate) fn judge_log(&self, log: &str, event: &str) -> Vec<String> {
        let lines = log.lines().filter(|line| line.starts_with("mali_csf_sync"));
        let log = lines.collect::<Vec<_>>().join("\n");
        // The log has room for the root and four more of a kind.
        let mut faults = self.judge(event, &log, 5);
        let reports = log.matches("timeout report v1: ").count();
        if reports != 1 || log.contains(" timeout reports") {
            faults.push(format!("{event}: {reports} reports, or some left out"));
        } else if !log.contains(&format!("timeout report v1: {event} ")) {
            faults.push(format!("{event}: the report is of another event"));
        }
        faults
    }

    fn judge(&self, source: &str, text: &str, room: usize) -> Vec<String> {
        let gaps = GAPS.iter().filter(|gap| text.contains(**gap));
        let mut faults: Vec<_> = gaps.map(|gap| format!("says {gap:?}")).collect();
        let is_hung = |member: &Member<'_>| self.truth.blocked().any(|s| s.name == member.name);
        let mut findings = Report::from_log(text).findings();
        findings.retain(|finding| {
            let is_other =
                finding.token("verdict:") == "running" && !finding.members().iter().any(is_hung);
            !(self.has_busy_queue && is_other)
        });
        match &findings[..] {
            [only] if only.token("verdict:") == self.token => {
                faults.extend(self.judge_members(only, room))
            }
            _ => {
                let tokens: Vec<_> = findings
                    .iter()
                    .map(|finding| finding.token("verdict:"))
                    .collect();
                faults.push(format!("gives {tokens:?} for one {}", self.token));
            }
        }
        let located = faults.iter().map(|fault| format!("{source}: {fault}"));
        located.collect()
    }

    fn judge_members(&self, finding: &Report, room: usize) -> Vec<String> {
        let (members, mut faults) = (&finding.members(), Vec::new());
        if members.iter().filter(|m| m.role == "root").count() != 1 {
            faults.push("has not one root".to_owned());
        }
        for Member {
            role,
            name,
            waits_for,
        } in members
        {
            let stream = self.truth.streams.iter().find(|s| s.name == *name);
            let Some((stream, wait)) = stream.and_then(|s| Some((s, s.wait?))) else {
                faults.push(format!("{role} {name} is not part of the hang"));
                continue;
            };
            if matches!(*role, "root" | "peer") && !stream.is_at_event {
                faults.push(format!("{role} {name} does not stand at the event"));
            }
            let truth = format!("object {:#018x} to be > {};", wait.object, wait.value);
            if !waits_for.contains(&truth) {
                faults.push(format!("{role} {name} does not wait for {truth}"));
            }
        }
        let is_full = !finding.lines("left out:").is_empty() && members.len() >= room;
        for stream in self.truth.blocked() {
            let times = members.iter().filter(|m| m.name == stream.name).count();
            if times > 1 || (times == 0 && !is_full) {
                faults.push(format!("names {} {times} times", stream.name));
            }
        }
        faults
    }
}
