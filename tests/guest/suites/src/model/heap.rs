// SPDX-License-Identifier: GPL-2.0

//! The tiler heap.

use guest_faults::raw::{HeapCourse, HeapScene};
use guest_model::{self as model, Appetite, HeapState, HeapWait};
use guest_support::kmsg::KernelLog;
use libc::{ECANCELED, EINVAL, ETIMEDOUT};
use panthor_client::HeapLimits;

const UNTIL_RELEASED: u32 = 600_000;

#[track_caller]
fn play_until(course: HeapCourse, wait: HeapWait) -> (HeapScene, HeapState) {
    let it = HeapScene::play(course, HeapScene::LIMITS);
    let heap = it.wait_until("the tiler to wait", |heap| heap.wait == Some(wait));
    assert_eq!(
        (heap.chunks, heap.grants, heap.refusals, heap.free),
        (5, 3, 1, 0)
    );
    assert_eq!(heap.context, it.heap.context());
    (it, heap)
}

#[test]
fn heap_grows_as_far_as_a_pass_needs() {
    let _appetite = model::amend(|it| it.appetite = Appetite::PerPass(4));
    let it = HeapScene::play(HeapCourse::NoHandler, HeapScene::LIMITS);
    assert_eq!(it.scene.errors(), [0, 0]);
    let heap = it.scene.truth().heaps[0];
    assert_eq!((heap.chunks, heap.grants, heap.refusals), (4, 2, 0));
}

#[test]
fn full_heap_reuses_the_chunks_of_earlier_passes_and_nothing_is_logged() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    let mut log = KernelLog::from_now();
    let (it, heap) = play_until(
        HeapCourse::EarlierPasses(UNTIL_RELEASED),
        HeapWait::EarlierPasses,
    );
    assert_eq!([heap.begun, heap.tiled, heap.drawn], [6, 5, 0]);
    let words = model::words(it.scene.truth().slot.unwrap()).streams[0];
    assert_eq!(
        (words.passes, words.heap, words.events),
        ([6, 5, 0], heap.context, 0)
    );

    model::release_stalls();
    assert_eq!(it.scene.errors(), [0, 0]);
    assert_eq!((it.scene.truth().heaps[0].drawn, log.text()), (7, ""));
}

#[test]
fn handler_makes_room_in_a_full_heap() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    let (it, _) = play_until(
        HeapCourse::Handler(UNTIL_RELEASED),
        HeapWait::EndOfHandler(1),
    );
    model::release_stalls();
    assert_eq!(it.scene.errors(), [0, 0]);
    assert_eq!(it.scene.truth().heaps[0].handler_runs, 1);
}

#[test]
fn exception_stays_pending_while_the_fragment_stream_is_blocked_elsewhere() {
    let (it, _) = play_until(HeapCourse::BlockedElsewhere, HeapWait::Handler);
    assert_eq!(
        it.scene.truth().queues[1].wait().unwrap().object,
        it.gate.address()
    );
    it.gate.set(1);
    assert_eq!(it.scene.errors(), [0, 0]);
    assert_eq!(it.scene.truth().heaps[0].handler_runs, 1);
}

#[test]
fn tiler_hangs_without_a_handler() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    let (it, _) = play_until(HeapCourse::NoHandler, HeapWait::Handler);
    let _timer = model::amend(|it| it.progress_timer = Some(50));
    assert_eq!(it.scene.errors(), [ETIMEDOUT; 2]);
    let words = model::words(it.scene.truth().slot.unwrap());
    let reasons = [0, 1].map(|stream| words.streams[stream].blocked_reason);
    assert_eq!((words.late_engine, reasons), (2, [1, 3]));
}

#[test]
fn heap_does_not_grow_with_too_many_passes_in_flight() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    let limits = HeapLimits {
        passes_in_flight: 3,
        ..HeapScene::LIMITS
    };
    let it = HeapScene::play(HeapCourse::EarlierPasses(UNTIL_RELEASED), limits);
    let heap = it.wait_until("a refusal", |heap| heap.refusals > 0);
    assert_eq!((heap.chunks, heap.grants, heap.begun), (3, 1, 4));
}

#[test]
fn bad_request_makes_the_queue_fatal_with_no_event() {
    for course in [HeapCourse::UnknownHeap, HeapCourse::BadCounters] {
        let mut log = KernelLog::from_now();
        let it = HeapScene::play(course, HeapScene::LIMITS);
        assert_eq!(it.scene.errors(), [EINVAL, ECANCELED]);
        let text = log.text();
        assert!(text.contains("Failed to extend the tiler heap") && !text.contains("CS_FATAL"));
        let words = model::words(it.scene.truth().slot.unwrap()).streams[0];
        assert_eq!(words.events, 1 << 26);
    }
}
