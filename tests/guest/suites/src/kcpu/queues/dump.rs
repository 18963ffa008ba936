// SPDX-License-Identifier: GPL-2.0

//! The KCPU lines of `csf_sync`.

use guest_support::debugfs;
use guest_support::kbase::abi::*;
use guest_support::kbase::{Object, Queue, Status, SwTimeline};
use guest_support::kcpu::{operation_at, outcome, Client, BAD_ADDRESS};

/// The line of an operation on an object. `ending` starts with the value of `op:`.
fn line(queue: &Queue, exec: char, command: &str, object: Object<'_>, ending: &str) -> String {
    let (name, address, live) = (queue.name(), object.address(), object.value());
    format!(
        "queue:{name} exec:{exec} cmd:CQS_{command}_OPERATION obj:{address:#018x} \
         live_value:{live:#018x} | op:{ending}"
    )
}

/// The line of a wait for a 32-bit object to be above 0.
fn gate_line(queue: &Queue, exec: char, object: Object<'_>) -> String {
    line(queue, exec, "WAIT", object, "gt arg_value: 0x00000000")
}

#[track_caller]
fn assert_has(line: &str, parts: &[&str]) {
    parts
        .iter()
        .for_each(|part| assert!(line.contains(part), "no {part:?} in {line:?}"));
}

#[test]
fn queues_come_by_id_and_commands_oldest_first() {
    let client = Client::open();
    let ([gate, counter], wide) = (client.objects(), client.memory.object64(2));
    let (low, _idle, high) = (client.queue(), client.queue(), client.blocked_queue(gate));
    counter.store(41);
    wide.store(1 << 40);
    low.wait(&[wide.operation(LE, 3)], 0).unwrap();
    low.cqs_set(counter).unwrap();
    low.set(&[
        wide.operation(ADD, 2),
        counter.operation(SET, 0x1_0000_0009),
    ])
    .unwrap();
    let expected = [
        line(&low, 'S', "WAIT", wide, "le arg_value: 0x0000000000000003"),
        line(&low, 'P', "SET", counter, "set arg_value: 0x0000002a"),
        line(&low, 'P', "SET", wide, "add arg_value: 0x0000000000000002"),
        line(&low, 'P', "SET", counter, "set arg_value: 0x00000009"),
        gate_line(&high, 'S', gate),
    ];
    assert_eq!(client.dump(), expected);
}

#[test]
fn what_cannot_be_known_is_marked() {
    let client = Client::open();
    let queue = client.blocked_queue(client.memory.object32(0));
    queue.wait(&[operation_at(BAD_ADDRESS, 7)], 0).unwrap();
    assert_has(
        &client.dump()[1],
        &["obj:0x0000000000000010 live_value:(unavailable) | op:?? "],
    );
}

#[test]
fn each_object_has_its_line() {
    let client = Client::open();
    let (queue, objects) = (client.queue(), client.objects::<2>());
    queue
        .wait(&objects.map(|object| object.operation(GT, 0)), 0)
        .unwrap();
    assert_eq!(
        client.dump(),
        objects.map(|object| gate_line(&queue, 'S', object))
    );
}

#[test]
fn no_line_is_cut_or_joined() {
    let client = Client::open();
    let (queue, objects) = (client.queue(), client.objects::<32>());
    queue
        .wait(&objects.map(|object| object.operation(GT, 0)), 0)
        .unwrap();
    queue.cqs_wait(objects[0], 0).unwrap();
    let dump = client.dump();
    assert_eq!(
        dump[..32],
        objects.map(|object| gate_line(&queue, 'S', object))
    );
    assert_eq!(dump[32..], [gate_line(&queue, 'P', objects[0])]);
}

#[test]
fn a_32_bit_value_is_shown_without_its_error_word() {
    let client = Client::open();
    let (queue, [object]) = (client.queue(), client.objects());
    object.store(5);
    object.store_error(1);
    queue.wait(&[object.operation(GT, 9)], 0).unwrap();
    assert_has(&client.dump()[0], &["live_value:0x0000000000000005 "]);
}

#[test]
fn the_first_line_is_the_object_that_blocks() {
    let client = Client::open();
    let (queue, [x, y]) = (client.queue(), client.objects());
    queue
        .wait(&[x.operation(GT, 0), y.operation(GT, 0)], 0)
        .unwrap();
    client.store(x, 1);
    x.store(0);
    assert_eq!(client.dump(), [gate_line(&queue, 'S', y)]);
}

/// Has the timer fail a signal on a blocked `queue`, and returns its line from before.
fn force_a_fence(client: &Client, queue: &Queue) -> String {
    let fence = queue.fence_signal().unwrap();
    let line = client.dump().pop().unwrap();
    debugfs::set_timeout_ms(1);
    assert_eq!(outcome(&fence), Status::Failed(libc::ETIMEDOUT));
    debugfs::reset_controls();
    line
}

#[test]
fn a_forced_fence_keeps_its_identity() {
    let client = Client::open();
    let queue = client.blocked_queue(client.memory.object32(0));
    let before = force_a_fence(&client, &queue);
    assert_has(
        &before,
        &[
            "exec:P cmd:FENCE_SIGNAL obj:0x",
            "-kcpu timeline_context:0x",
        ],
    );
    let after = before.replace("live_value:0x00000000", "live_value:0x00000001") + " status:-110";
    assert_eq!(client.dump()[1], after);
}

#[test]
fn a_forced_fence_leaves_no_mark_on_later_commands() {
    let (client, timeline) = (Client::open(), SwTimeline::new().unwrap());
    let [gate] = client.objects();
    let queue = client.blocked_queue(gate);
    force_a_fence(&client, &queue);
    client.store(gate, 1);
    let pending = timeline.fence(1).unwrap();
    (0..256).for_each(|_| queue.fence_wait(&pending).unwrap());
    let dump = client.dump();
    assert_eq!(dump.len(), 256);
    for line in dump {
        assert_has(
            &line,
            &["cmd:FENCE_WAIT obj:0x", " live_value:0x00000000 | "],
        );
        assert!(line.ends_with(" fence_seqno:0x0000000000000001"), "{line}");
    }
}

#[test]
fn a_barrier_is_named() {
    let client = Client::open();
    let queue = client.blocked_queue(client.memory.object32(0));
    queue.error_barrier().unwrap();
    assert_eq!(
        client.dump()[1],
        format!("queue:{} exec:P cmd:ERROR_BARRIER", queue.name())
    );
}

#[test]
fn a_failed_fence_shows_its_error_and_keeps_its_name() {
    let (client, timeline) = (Client::open(), SwTimeline::new().unwrap());
    let queue = client.blocked_queue(client.memory.object32(0));
    queue.fence_wait(timeline.fence(1).unwrap()).unwrap();
    let before = client.dump().remove(1);
    drop(timeline);
    let after = before.replace("live_value:0x00000000", "live_value:0x00000001") + " status:-2";
    assert_eq!(client.dump()[1], after);
}

#[test]
fn both_kinds_of_wait_print_alike() {
    let client = Client::open();
    let [object] = client.objects();
    let queue = client.blocked_queue(object);
    queue.cqs_wait(object, 0).unwrap();
    queue.wait(&[object.operation(GT, 0)], 0).unwrap();
    assert_eq!(
        client.dump()[1..],
        [(); 2].map(|()| gate_line(&queue, 'P', object))
    );
}

#[test]
fn a_queue_beyond_its_share_of_a_snapshot_is_marked_as_cut() {
    let client = Client::open();
    let [gate] = client.objects();
    let queues: Vec<_> = (0..256).map(|_| client.blocked_queue(gate)).collect();
    (0..16).for_each(|_| queues[0].set(&[gate.operation(ADD, 0); 32]).unwrap());
    let dump = client.dump();
    assert_eq!(dump.len(), 512 + 1 + 255);
    assert!(dump[512].starts_with(&format!("queue:{} truncated:", queues[0].name())));
}
