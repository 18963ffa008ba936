// SPDX-License-Identifier: GPL-2.0

//! Waiting for and signalling fences.

use guest_support::kbase::{Queue, Status, SwTimeline, SyncFile};
use guest_support::kcpu::{outcome, Client};
use guest_support::{debugfs, kbase, module};
use std::time::Duration;

const A_WHILE: Duration = Duration::from_millis(100);

/// Makes a queue that waits for `fence`, which it closes, and then signals a fence of its own.
fn relay(client: &Client, fence: SyncFile) -> (Queue, SyncFile) {
    let queue = client.queue();
    queue.fence_wait(fence).unwrap();
    let relayed = queue.fence_signal().unwrap();
    (queue, relayed)
}

#[test]
fn fences_have_the_names_of_kbase_and_signal_in_order() {
    let client = Client::open();
    let [gate] = client.objects();
    let queue = client.blocked_queue(gate);
    let fences = [(); 3].map(|()| queue.fence_signal().unwrap());
    let info = &fences[0].fences()[0];
    assert_eq!(
        (info.driver.as_str(), info.status),
        ("mali", Status::Pending)
    );
    let prefix = format!("0-{}_{}-", std::process::id(), client.context.id());
    assert!(
        info.timeline.starts_with(&prefix) && info.timeline.ends_with("-kcpu"),
        "{info:?}"
    );
    let other = client.blocked_queue(gate);
    assert_ne!(
        other.fence_signal().unwrap().fences()[0].timeline,
        info.timeline
    );

    client.store(gate, 1);
    assert!(fences
        .iter()
        .all(|fence| fence.status() == Status::Signalled));
    assert!(fences.map(|fence| fence.fences()[0].timestamp).is_sorted());
}

#[test]
fn a_queue_waits_for_a_fence_of_another_context() {
    let (ours, theirs) = (Client::open(), Client::open());
    let [gate] = theirs.objects();
    let source = theirs.blocked_queue(gate);
    let (queue, relayed) = relay(&ours, source.fence_signal().unwrap());
    assert_eq!(relayed.wait(A_WHILE), Status::Pending);
    theirs.store(gate, 1);
    assert_eq!(outcome(&relayed), Status::Signalled);
    assert!(!ours.has_error(&queue));
}

#[test]
fn a_queue_waits_for_one_foreign_fence_after_another() {
    let (client, timeline) = (Client::open(), SwTimeline::new().unwrap());
    let queue = client.queue();
    let relayed = [1, 2, 3].map(|point| {
        queue.fence_wait(timeline.fence(point).unwrap()).unwrap();
        queue.fence_signal().unwrap()
    });
    for fence in relayed {
        assert_eq!(fence.wait(A_WHILE), Status::Pending);
        timeline.advance(1).unwrap();
        assert_eq!(outcome(&fence), Status::Signalled);
    }
}

#[test]
fn a_merged_fence_needs_all_its_members_in_either_order() {
    for order in [[0, 1], [1, 0]] {
        let (client, timeline) = (Client::open(), SwTimeline::new().unwrap());
        let [gate] = client.objects();
        let source = client.blocked_queue(gate);
        let merged = source
            .fence_signal()
            .unwrap()
            .merge(timeline.fence(1).unwrap());
        let (_queue, relayed) = relay(&client, merged.unwrap());
        let signals: [&dyn Fn(); 2] = [&|| client.store(gate, 1), &|| timeline.advance(1).unwrap()];
        for index in order {
            assert_eq!(relayed.wait(A_WHILE), Status::Pending);
            signals[index]();
        }
        assert_eq!(outcome(&relayed), Status::Signalled);
    }
}

#[test]
fn a_failed_fence_puts_the_queue_in_error_whenever_it_failed() {
    let client = Client::open();
    for (is_merged, fails_first) in [(false, false), (false, true), (true, false), (true, true)] {
        let [good, bad] = [(); 2].map(|()| SwTimeline::new().unwrap());
        let mut fence = bad.fence(1).unwrap();
        if is_merged {
            fence = good.fence(1).unwrap().merge(fence).unwrap();
        }
        good.advance(1).unwrap();
        let bad = (!fails_first).then_some(bad);
        let (queue, relayed) = relay(&client, fence);
        drop(bad);
        assert_eq!(outcome(&relayed), Status::Signalled);
        assert!(
            client.has_error(&queue),
            "merged: {is_merged}, first: {fails_first}"
        );
    }
}

#[test]
fn sync_files_outlive_the_module() {
    debugfs::set_timeout_ms(1);
    let client = Client::open();
    let [gate] = client.objects();
    let (idle, blocked) = (client.queue(), client.blocked_queue(gate));
    let (good, late) = (
        idle.fence_signal().unwrap(),
        blocked.fence_signal().unwrap(),
    );
    assert_eq!(outcome(&late), Status::Failed(libc::ETIMEDOUT));
    debugfs::reset_controls();
    let (polled, untouched) = (
        blocked.fence_signal().unwrap(),
        blocked.fence_signal().unwrap(),
    );
    assert_eq!(polled.wait(Duration::ZERO), Status::Pending);
    let timeline = SwTimeline::new().unwrap();
    let mut merged = vec![polled.merge(timeline.fence(1).unwrap()).unwrap()];
    drop((idle, blocked, client));
    module::unload();

    let cancelled = Status::Failed(libc::ECANCELED);
    let results = [
        Status::Signalled,
        Status::Failed(libc::ETIMEDOUT),
        cancelled,
        cancelled,
    ];
    for (fence, result) in [good, late, polled, untouched].into_iter().zip(results) {
        assert_eq!(kbase::poll(&fence, Duration::ZERO), libc::POLLIN);
        assert_eq!(fence.fences()[0].status, result);
        assert!(!fence.merge(&fence).unwrap().fences().is_empty());
        merged.push(fence.merge(timeline.fence(1).unwrap()).unwrap());
    }
    assert!(merged
        .iter()
        .all(|fence| fence.wait(Duration::ZERO) == Status::Pending));
    assert_eq!(merged[0].fences().len(), 2);
    timeline.advance(1).unwrap();
    assert!(merged
        .into_iter()
        .all(|fence| outcome(&fence) != Status::Pending));
}
