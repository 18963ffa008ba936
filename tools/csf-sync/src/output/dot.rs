// SPDX-License-Identifier: GPL-2.0

//! The wait graph, for Graphviz: an arrow from each queue to what it waits for.

use super::{owner, title, Output, Summary};
use crate::parse::why::{CHAIN, WAIT_KEYS};
use crate::report::{Finding, Member, Report, Role, Status};
use std::collections::BTreeSet;
use std::io::{self, Write};

const START: &str = r#"digraph waits {
  graph [fontname="sans-serif", labeljust=l];
  node [fontname="sans-serif", shape=box, style="rounded,filled", fillcolor=white];
  edge [fontname="sans-serif", fontsize=11];
"#;

/// Prints one graph, with a cluster for each report.
#[derive(Default)]
pub struct Dot {
    reports: u64,
}

/// Returns a quoted string in which each of `lines` is shown as it is.
fn label<S: AsRef<str>>(lines: impl IntoIterator<Item = S>) -> String {
    let escape = |line: S| {
        let line = line.as_ref().replace('\\', "\\\\");
        line.replace('"', "\\\"").replace('&', "&amp;")
    };
    let lines: Vec<_> = lines.into_iter().map(escape).collect();
    format!("\"{}\"", lines.join("\\n"))
}

impl Output for Dot {
    fn report(&mut self, out: &mut dyn Write, input: &str, report: &Report) -> io::Result<()> {
        let start = if self.reports == 0 { START } else { "" };
        self.reports += 1;
        writeln!(out, "{start}  subgraph cluster_{} {{", self.reports)?;
        writeln!(out, "    label={};", label([title(input, report)]))?;
        if report.findings.is_empty() {
            writeln!(out, "    idle_{} [label=idle, shape=plain];", self.reports)?;
        }
        for (index, finding) in report.findings.iter().enumerate() {
            let scope = format!("{}.{index}", self.reports);
            Drawing { out, scope }.finding(finding)?;
        }
        writeln!(out, "  }}")
    }

    fn finish(&mut self, out: &mut dyn Write, _: &Summary) -> io::Result<()> {
        writeln!(out, "{}}}", if self.reports == 0 { START } else { "" })
    }
}

/// The part of the graph that shows one finding.
struct Drawing<'a> {
    out: &'a mut dyn Write,
    /// Keeps its nodes apart from those of other findings and reports.
    scope: String,
}

impl Drawing<'_> {
    fn id(&self, name: &str) -> String {
        label([format!("{}/{name}", self.scope)])
    }

    fn node(&mut self, name: &str, lines: &[String], style: &str) -> io::Result<()> {
        let (id, label) = (self.id(name), label(lines));
        writeln!(self.out, "    {id} [label={label}{style}];")
    }

    fn edge(&mut self, from: &str, to: &str, attributes: &str) -> io::Result<()> {
        let (from, to) = (self.id(from), self.id(to));
        writeln!(self.out, "    {from} -> {to} [{attributes}];")
    }

    fn finding(&mut self, finding: &Finding) -> io::Result<()> {
        let colour = match finding.status() {
            Status::NotStuck => ", fillcolor=honeydew, penwidth=2",
            Status::Undecided => ", fillcolor=lightyellow, penwidth=2",
            Status::Stuck | Status::Unreadable => ", fillcolor=mistyrose, penwidth=2",
        };
        let root = finding.queues.iter().find(|it| it.role == Role::Root);
        let mut lines = vec![finding.root.clone()];
        lines.extend(root.map(owner));
        lines.push(format!("verdict:{}", finding.verdict));
        self.node(&finding.root, &lines, colour)?;

        let mut drawn = BTreeSet::from([finding.root.as_str()]);
        for member in &finding.queues {
            if drawn.insert(&member.queue) {
                self.node(&member.queue, &[member.queue.clone(), owner(member)], "")?;
            }
        }
        for member in &finding.queues {
            self.wait(member)?;
            // A chain also leads through queues that the report does not describe.
            let chain = member.details.iter().filter(|detail| detail.key == CHAIN);
            let links: Vec<_> = chain.flat_map(|chain| chain.text.split(" -> ")).collect();
            for (at, &link) in links.iter().enumerate().skip(1) {
                if link != "..." && drawn.insert(link) {
                    self.node(link, &[link.into()], "")?;
                    match links[at + 1..] {
                        ["...", root, ..] => self.edge(link, root, "style=dotted")?,
                        [next, ..] => self.edge(link, next, "")?,
                        [] => {}
                    }
                }
            }
        }
        Ok(())
    }

    fn wait(&mut self, member: &Member) -> io::Result<()> {
        let waits = member
            .details
            .iter()
            .filter(|it| WAIT_KEYS.contains(&it.key));
        let lines = waits.flat_map(|wait| wait.text.split("; "));
        let lines: Vec<_> = lines.map(String::from).collect();
        match &member.behind {
            Some(next) => self.edge(&member.queue, next, &format!("label={}", label(&lines))),
            None if lines.is_empty() => Ok(()),
            None => {
                let awaited = format!("{}/awaited", member.queue);
                self.node(&awaited, &lines, ", style=dashed")?;
                self.edge(&member.queue, &awaited, "")
            }
        }
    }
}
