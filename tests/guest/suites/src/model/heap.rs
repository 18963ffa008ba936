// SPDX-License-Identifier: GPL-2.0

//! A tiler heap that grows, or is full for a while.

use guest_support::model::{self, Appetite, HeapWait};
use guest_support::scenes::{HeapCourse, HeapScene};
use panthor_client::HeapLimits;

#[test]
fn heap_grows_as_far_as_a_pass_needs() {
    let _appetite = model::amend(|behaviour| behaviour.appetite = Appetite::PerPass(4));
    let played = HeapScene::play(HeapCourse::NoHandler, HeapScene::LIMITS);
    assert_eq!(played.scene.errors(), [0, 0]);
    let heap = played.scene.truth().heaps[0];
    assert_eq!((heap.chunks, heap.grants, heap.refusals), (4, 2, 0));
}

#[test]
fn exception_stays_pending_while_the_fragment_stream_is_blocked_elsewhere() {
    let _at_leisure = model::amend(|behaviour| behaviour.progress_timer = None);
    let played = HeapScene::play(HeapCourse::BlockedElsewhere, HeapScene::LIMITS);
    played.wait_until("the tiler to wait", |heap| {
        heap.wait == Some(HeapWait::Handler)
    });
    played.gate.set(1);
    assert_eq!(played.scene.errors(), [0, 0]);
    assert_eq!(played.scene.truth().heaps[0].handler_runs, 1);
}

#[test]
fn heap_does_not_grow_with_too_many_passes_in_flight() {
    let _at_leisure = model::amend(|behaviour| behaviour.progress_timer = None);
    let limits = HeapLimits {
        passes_in_flight: 3,
        ..HeapScene::LIMITS
    };
    let played = HeapScene::play(HeapCourse::EarlierPasses(600_000), limits);
    let heap = played.wait_until("a refusal", |heap| heap.refusals > 0);
    assert_eq!((heap.chunks, heap.grants, heap.begun), (3, 1, 4));
}
