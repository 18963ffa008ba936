// SPDX-License-Identifier: GPL-2.0

//! Draining, when a queue is deleted or its file is closed.

use guest_support::kbase::abi::GT;
use guest_support::kbase::{Context, Status, SwTimeline};
use guest_support::kcpu::{in_child, outcome, Client};
use guest_support::module;
use std::mem;

const CANCELLED: Status = Status::Failed(libc::ECANCELED);

#[test]
fn deletion_performs_the_sets_and_cancels_fences_behind_an_unmet_wait() {
    let client = Client::open();
    let [met, unmet, first, second] = client.objects();
    let (queue, follower) = (client.blocked_queue(met), client.blocked_queue(second));
    let followed = follower.fence_signal().unwrap();
    let before = queue.fence_signal().unwrap();
    queue.cqs_wait(unmet, 0).unwrap();
    queue.cqs_set(first).unwrap();
    queue.cqs_wait(first, 0).unwrap();
    let behind = queue.fence_signal().unwrap();
    queue.cqs_set(second).unwrap();

    // No event: only the last look can see this.
    met.store(1);
    drop(queue);
    assert_eq!(
        [before.status(), behind.status()],
        [Status::Signalled, CANCELLED]
    );
    assert_eq!(
        [first, second].map(|object| (object.value(), object.error())),
        [(1, 0); 2]
    );
    assert_eq!(followed.status(), Status::Signalled);
    assert!(client.dump().is_empty());
}

#[test]
fn the_last_look_inherits_errors() {
    let client = Client::open();
    let (queue, [gate, after]) = (client.queue(), client.objects());
    queue.wait(&[gate.operation(GT, 0)], 1).unwrap();
    queue.cqs_set(after).unwrap();
    gate.store_error(1);
    gate.store(1);
    drop(queue);
    assert_eq!((after.value(), after.error()), (1, 1));
}

#[test]
fn a_deleted_queue_lets_go_of_the_fence_it_waited_for() {
    let (client, timeline) = (Client::open(), SwTimeline::new().unwrap());
    let [met, unmet] = client.objects();
    let (at_head, further_back) = (client.queue(), client.blocked_queue(met));
    let fences = [&at_head, &further_back].map(|queue| {
        queue.fence_wait(timeline.fence(1).unwrap()).unwrap();
        queue.fence_signal().unwrap()
    });
    met.store(1);
    drop((at_head, further_back));
    assert_eq!(fences.map(|fence| fence.status()), [CANCELLED; 2]);

    let successor = client.blocked_queue(unmet);
    timeline.advance(1).unwrap();
    assert_eq!(successor.fence_signal().unwrap().status(), Status::Pending);
}

#[test]
fn closing_the_file_drains_every_queue() {
    let (context, timeline) = (Context::new().unwrap(), SwTimeline::new().unwrap());
    let fences = [(); 3].map(|()| {
        let queue = context.queue().unwrap();
        queue.fence_wait(timeline.fence(1).unwrap()).unwrap();
        let fence = queue.fence_signal().unwrap();
        queue.leave();
        fence
    });
    assert!(!module::try_unload());
    drop(context);
    assert_eq!(fences.map(|fence| fence.status()), [CANCELLED; 3]);
}

#[test]
fn a_process_that_ends_has_its_fences_cancelled_though_its_memory_goes_first() {
    let client = Client::open();
    let queue = client.queue();
    in_child(|| {
        let doomed = Client::open();
        let source = doomed.blocked_queue(doomed.memory.object32(0));
        queue.fence_wait(source.fence_signal().unwrap()).unwrap();
        mem::forget((source, doomed));
    });
    assert_eq!(outcome(&queue.fence_signal().unwrap()), Status::Signalled);
    assert!(client.has_error(&queue), "the fence reported success");
}
