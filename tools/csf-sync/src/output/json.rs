// SPDX-License-Identifier: GPL-2.0

//! One JSON document, for scripts. Fields may be added; any other change needs a new version.

use super::form::{Output, Summary};
use crate::finding::{Detail, Finding};
use crate::report::{Format, Report};
use crate::status::Status;
use csf_analysis::snapshot::{Action, Fence, FenceStatus, Operation, Queue, Snapshot};
use csf_analysis::text::why::Role;
use serde::{Serialize, Serializer};
use std::io::{self, Write};

const START: &str = r#"{"version":1,"reports":["#;

/// Prints JSON.
#[derive(Default)]
pub struct Json {
    has_begun: bool,
}

impl Output for Json {
    fn report(&mut self, out: &mut dyn Write, input: &str, report: &Report) -> io::Result<()> {
        let has_begun = std::mem::replace(&mut self.has_begun, true);
        writeln!(out, "{}", if has_begun { "," } else { START })?;
        let report = JsonReport {
            input,
            line: report.line,
            format: report.format,
            status: report.status(),
            complete: report.complete,
            kernel: &report.kernel,
            gpu: &report.gpu,
            time: &report.time,
            trigger: &report.trigger,
            saved_at: &report.saved_at,
            findings: &report.findings,
            notes: &report.notes,
            queues: &report.snapshot,
        };
        Ok(serde_json::to_writer(out, &report)?)
    }

    fn finish(&mut self, out: &mut dyn Write, summary: &Summary) -> io::Result<()> {
        let start = if self.has_begun { "\n" } else { START };
        let summary = serde_json::to_string(summary)?;
        writeln!(out, r#"{start}],"summary":{summary}}}"#)
    }
}

#[derive(Serialize)]
struct JsonReport<'a> {
    input: &'a str,
    line: u64,
    format: Format,
    status: Status,
    complete: bool,
    kernel: &'a Option<String>,
    gpu: &'a Option<String>,
    time: &'a Option<String>,
    trigger: &'a Option<String>,
    saved_at: &'a Option<String>,
    #[serde(serialize_with = "findings")]
    findings: &'a [Finding],
    notes: &'a [String],
    #[serde(serialize_with = "queues")]
    queues: &'a Snapshot,
}

#[derive(Serialize)]
struct JsonFinding<'a> {
    verdict: &'a str,
    cause: Option<&'a str>,
    summary: &'a str,
    root: String,
    queues: Vec<JsonMember<'a>>,
    waiters: Vec<JsonMember<'a>>,
    left_out: &'a [String],
}

#[derive(Serialize)]
struct JsonMember<'a> {
    queue: String,
    role: &'static str,
    pid: Option<u32>,
    process: &'a Option<String>,
    behind: Option<String>,
    #[serde(serialize_with = "details")]
    details: &'a [Detail],
}

#[derive(Serialize)]
struct JsonDetail {
    key: &'static str,
    text: String,
}

#[derive(Serialize)]
struct JsonQueue<'a> {
    queue: String,
    slot: Option<u8>,
    truncated: Option<String>,
    #[serde(serialize_with = "operations")]
    operations: &'a [Operation],
}

#[derive(Serialize)]
struct JsonOperation {
    started: bool,
    conditional: bool,
    #[serde(flatten)]
    action: JsonAction,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
enum JsonAction {
    Sync {
        op: &'static str,
        address: Option<String>,
        argument: Option<String>,
        value: Option<String>,
    },
    FenceWait(JsonFence),
    FenceSignal(JsonFence),
    ErrorBarrier,
}

#[derive(Serialize)]
struct JsonFence {
    fence: String,
    timeline: String,
    signalled: bool,
    error: Option<i32>,
}

/// Many readers of JSON would round a 64-bit number.
fn hex(value: Option<u64>) -> Option<String> {
    value.map(|value| format!("{value:#x}"))
}

fn findings<S: Serializer>(findings: &[Finding], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(findings.iter().map(|finding| JsonFinding {
        verdict: finding.verdict.as_str(),
        cause: finding.cause(),
        summary: &finding.summary,
        root: finding.root.to_string(),
        queues: members(finding, |role| role != Role::Waiter),
        waiters: members(finding, |role| role == Role::Waiter),
        left_out: &finding.left_out,
    }))
}

fn members(finding: &Finding, is_listed: fn(Role) -> bool) -> Vec<JsonMember<'_>> {
    let members = finding.queues.iter().filter(|it| is_listed(it.role));
    Vec::from_iter(members.map(|member| JsonMember {
        queue: member.queue.to_string(),
        role: member.role.token(),
        pid: member.pid,
        process: &member.process,
        behind: member.chain.first().map(|next| next.to_string()),
        details: &member.details,
    }))
}

fn details<S: Serializer>(details: &[Detail], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(details.iter().map(|detail| JsonDetail {
        key: detail.key.token(),
        text: match &detail.remark {
            Some(remark) => format!("{}; {remark}", detail.text),
            None => detail.text.clone(),
        },
    }))
}

fn queues<S: Serializer>(snapshot: &Snapshot, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(
        snapshot
            .in_order(&Queue::is_unfinished)
            .map(|queue| JsonQueue {
                queue: queue.id.to_string(),
                slot: queue.stream.and_then(|stream| stream.slot),
                truncated: queue.truncated.map(|reason| reason.to_string()),
                operations: &queue.operations,
            }),
    )
}

fn operations<S: Serializer>(operations: &[Operation], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(operations.iter().map(|operation| JsonOperation {
        started: operation.started,
        conditional: operation.conditional,
        action: match &operation.action {
            Action::Sync(access) => JsonAction::Sync {
                op: access.op.token(),
                address: hex(access.address),
                argument: hex(access.argument),
                value: hex(access.live.map(|live| live.value)),
            },
            Action::FenceWait { fence, .. } => JsonAction::FenceWait((&**fence).into()),
            Action::FenceSignal(fence) => JsonAction::FenceSignal((&**fence).into()),
            Action::ErrorBarrier => JsonAction::ErrorBarrier,
        },
    }))
}

impl From<&Fence> for JsonFence {
    fn from(fence: &Fence) -> Self {
        Self {
            fence: fence.id.to_string(),
            timeline: fence.timeline.to_string(),
            signalled: fence.status != FenceStatus::Pending,
            error: match fence.status {
                FenceStatus::Failed(errno) => Some(errno),
                FenceStatus::Pending | FenceStatus::Signalled => None,
            },
        }
    }
}
