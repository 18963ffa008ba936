// SPDX-License-Identifier: GPL-2.0

//! Trace events: ours, and the kernel's of our fences.

use guest_support::debugfs;
use guest_support::kbase::abi::SET;
use guest_support::kbase::Status;
use guest_support::kcpu::{outcome, Client};
use std::fs;

/// Returns the events of `system` during `action`, each as its name, a colon and its fields.
fn record(system: &str, action: impl FnOnce()) -> Vec<String> {
    let write = |file: &str, text| fs::write(format!("/sys/kernel/tracing/{file}"), text).unwrap();
    let switch = format!("events/{system}/enable");
    write("options/context-info", "0");
    write("trace_clock", "global");
    write("trace", "");
    write(&switch, "1");
    action();
    write(&switch, "0");
    let trace = fs::read_to_string("/sys/kernel/tracing/trace").unwrap();
    let events = trace.lines().filter(|line| !line.starts_with('#'));
    events.map(String::from).collect()
}

/// Returns the name and the fence context of the last fence in the dump.
fn timeline(client: &Client) -> (String, u64) {
    let line = client.dump().pop().unwrap();
    let field = |name| line.split_once(name).unwrap().1.split(' ').next().unwrap();
    let context = u64::from_str_radix(field("timeline_context:0x"), 16).unwrap();
    (field("timeline_name:").to_owned(), context)
}

#[test]
fn every_step_of_a_queue_is_traced_with_its_owner() {
    let client = Client::open();
    let [gate] = client.objects();
    let queues = [(); 3].map(|()| client.queue());
    let mut timeline_number = 0;
    let events = record("mali_csf_sync", || {
        queues[0].cqs_wait(gate, 4).unwrap();
        let late = queues[0].fence_signal().unwrap();
        timeline_number = timeline(&client).1;
        queues[1].fence_wait(&late).unwrap();
        debugfs::set_timeout_ms(1);
        guest_support::wait_until("the fence wait to end", || client.dump().len() == 2);
        debugfs::reset_controls();
        queues[2].set(&[gate.operation(SET, 5)]).unwrap();
        queues[0].fence_signal().unwrap();
    });

    let (object, fence) = (
        format!("obj={:#x}", gate.address()),
        format!("fence={timeline_number}"),
    );
    let expected = [
        ("enqueue", 0, "command=CQS_WAIT".to_owned()),
        ("cqs_wait_start", 0, format!("{object} value=4 error=0")),
        ("enqueue", 0, "command=FENCE_SIGNAL".to_owned()),
        ("enqueue", 1, "command=FENCE_WAIT".to_owned()),
        ("fence_wait_start", 1, format!("{fence}#1 error=0")),
        ("fence_timeout", 0, format!("{fence}#1 error=-110")),
        ("fence_signal", 0, format!("{fence}#1 error=-110")),
        ("fence_wait_end", 1, format!("{fence}#1 error=-110")),
        ("enqueue", 2, "command=CQS_SET_OPERATION".to_owned()),
        ("cqs_set", 2, format!("{object} value=5 error=0")),
        ("cqs_wait_end", 0, format!("{object} value=4 error=1")),
        ("enqueue", 0, "command=FENCE_SIGNAL".to_owned()),
        ("fence_signal", 0, format!("{fence}#2 error=0")),
    ];
    let owner = format!(
        "tgid={} context={}",
        std::process::id(),
        client.context.id()
    );
    let print = |(name, queue, rest)| format!("kcpu_{name}: {owner} queue={queue} {rest}");
    assert_eq!(events, expected.map(print));
}

#[test]
fn the_kernel_traces_our_fences_from_creation_to_signal() {
    let client = Client::open();
    let [gate] = client.objects();
    let queue = client.blocked_queue(gate);
    let (mut name, mut number) = Default::default();
    let events = record("dma_fence", || {
        let fence = queue.fence_signal().unwrap();
        (name, number) = timeline(&client);
        assert_eq!(fence.wait(std::time::Duration::ZERO), Status::Pending);
        client.store(gate, 1);
        assert_eq!(outcome(&fence), Status::Signalled);
    });
    let fields = format!("driver=mali timeline={name} context={number} seqno=1");
    let steps = ["init", "emit", "signaled"];
    assert_eq!(
        events,
        steps.map(|step| format!("dma_fence_{step}: {fields}"))
    );
}
