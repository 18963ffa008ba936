// SPDX-License-Identifier: GPL-2.0

//! Holds `csf_sync`, read during a hang, against what the model ran once the hang was released.

use super::truth::{Stream, Truth};
use guest_support::dump::Dump;
use guest_support::model::{self, Tally};
use guest_support::truth::assert_predicted;

/// The mailbox is slow, so a stream with more operations than this is only counted.
const MOST_COMPARED: u64 = 200;

/// What `csf_sync` lists for one stream.
#[derive(Default)]
struct Listed<'a> {
    started: Vec<&'a str>,
    all: Tally,
    unconditional: Tally,
    is_truncated: bool,
}

/// Goes through `csf_sync` once, since it may have megabytes.
fn list<'a>(csf_sync: &'a str, streams: &[Stream]) -> Vec<Listed<'a>> {
    let mut lists: Vec<_> = streams.iter().map(|_| Listed::default()).collect();
    for line in csf_sync.lines() {
        let (name, rest) = line["queue:".len()..].split_once(' ').expect(line);
        let Some(index) = streams.iter().position(|stream| stream.name == name) else {
            continue;
        };
        let list = &mut lists[index];
        if rest.starts_with("truncated:") {
            list.is_truncated = true;
            continue;
        }
        if rest.starts_with("exec:S") {
            list.started.push(rest);
        }
        let count = |tally: &mut Tally| match &rest["exec:P cmd:".len()..][.."SYNC_ADD".len()] {
            "SYNC_WAI" => tally.waits += 1,
            "SYNC_SET" => tally.sets += 1,
            "SYNC_ADD" => tally.adds += 1,
            _ => panic!("not an operation: {line}"),
        };
        count(&mut list.all);
        if !rest.ends_with(" path:conditional") {
            count(&mut list.unconditional);
        }
    }
    lists
}

impl Listed<'_> {
    fn judge(&self, stream: &Stream, ran: Tally, has_queries: bool) -> Vec<String> {
        let (all, sure, mut faults) = (self.all, self.unconditional, Vec::new());
        if self.is_truncated {
            faults.push("is truncated".to_owned());
        }
        let starts_right = match (stream.wait, &self.started[..]) {
            (Some(wait), [line]) => {
                line.contains("cmd:SYNC_WAIT ")
                    && line.contains(&format!(" obj:{:#018x} ", wait.object))
                    && line.contains(&format!(" arg_value:{:#018x}", wait.value))
            }
            (wait, lines) => wait.is_none() && lines.is_empty(),
        };
        if !starts_right {
            let (count, first) = (self.started.len(), self.started.first());
            faults.push(format!("has {count} started operations, from {first:?}"));
        }
        // Every add of PanVK's runs once, on whichever path. Its queries are set from linked lists,
        // and one line stands for all later rounds of such a loop.
        let most_sets = if has_queries { u64::MAX } else { all.sets };
        let adds_up = ran.adds == all.adds
            && (sure.waits..=all.waits).contains(&ran.waits)
            && (sure.sets..=most_sets).contains(&ran.sets)
            && (ran.sets == 0 || all.sets > 0);
        if !adds_up {
            faults.push(format!(
                "lists {all:?}, of which {sure:?} unconditional, but ran {ran:?}"
            ));
        }
        faults
    }
}

/// What the streams have run since they stood as `truth` says.
pub(crate) struct Remainder<'a> {
    truth: &'a Truth,
    ran: Vec<Tally>,
}

impl<'a> Remainder<'a> {
    pub(crate) fn since(truth: &'a Truth) -> Self {
        let now = model::groups();
        let ran = |stream: &Stream| {
            let [then, now] = [&truth.groups, &now].map(|groups| &groups[stream.queue]);
            assert_eq!(then.id, now.id, "a group has ended");
            let [then, now] = [then, now].map(|group| group.queues[stream.index].finished);
            Tally {
                waits: now.waits - then.waits,
                sets: now.sets - then.sets,
                adds: now.adds - then.adds,
            }
        };
        let ran = truth.streams.iter().map(ran).collect();
        Self { truth, ran }
    }

    /// Returns what is wrong with the started operations of `csf_sync`, and with its counts.
    pub(crate) fn judge(&self, csf_sync: &str, has_queries: bool) -> Vec<String> {
        let streams = &self.truth.streams;
        let mut faults = Vec::new();
        for ((stream, list), &ran) in streams.iter().zip(list(csf_sync, streams)).zip(&self.ran) {
            println!("{} went on to run {ran:?}", stream.name);
            let found = list.judge(stream, ran, has_queries).into_iter();
            faults.extend(found.map(|fault| format!("csf_sync: {} {fault}", stream.name)));
        }
        faults
    }

    /// Compares each short stream with `csf_sync` operand by operand.
    pub(crate) fn assert_predicted(&self, csf_sync: &str) {
        for (stream, ran) in self.truth.streams.iter().zip(&self.ran) {
            if ran.waits + ran.sets + ran.adds <= MOST_COMPARED {
                let prefix = format!("queue:{} ", stream.name);
                let lines = csf_sync.split_inclusive('\n');
                let dump = Dump(lines.filter(|line| line.starts_with(&prefix)).collect());
                let then = &self.truth.groups[stream.queue];
                assert_predicted(&dump.lines(), then, stream.index);
            }
        }
    }
}
