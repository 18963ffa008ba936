// SPDX-License-Identifier: GPL-2.0

//! The tiler heap. Queue 0 tiles what queue 1 draws.

use super::trial::{expire_progress_timer, Trial};
use guest_support::hex;
use guest_support::model::{self, HeapState, HeapWait};
use guest_support::scenes::{HeapCourse, HeapScene};
use libc::{ECANCELED, EINVAL, ETIMEDOUT};

const UNTIL_RELEASED: u32 = 600_000;

#[track_caller]
fn play_until(course: HeapCourse, wait: HeapWait) -> (HeapScene, HeapState) {
    let played = HeapScene::play(course, HeapScene::LIMITS);
    let heap = played.wait_until("the tiler to wait", |heap| heap.wait == Some(wait));
    assert_eq!(
        (heap.chunks, heap.grants, heap.refusals, heap.free),
        (5, 3, 1, 0)
    );
    assert_eq!(heap.context, played.heap.context());
    (played, heap)
}

/// Nobody helps the tiler, which is then the root.
pub(super) fn no_handler(mut trial: Trial, has_progress_timer: bool) {
    let (played, heap) = play_until(HeapCourse::NoHandler, HeapWait::Handler);
    let scene = &played.scene;
    if has_progress_timer {
        expire_progress_timer();
    }
    assert_eq!(scene.errors(), [ETIMEDOUT; 2]);
    trial.module_logs("group-timeout", |report| {
        report.assert_root("stalled", "tiler-heap", &scene.queue(0));
        report.assert_victims(&[scene.queue(1)]);
        let counts = "holds 5 of 5 chunks of 128 KiB; requests refused: 1";
        report.assert_says(
            "cause:",
            &[&hex(heap.context), counts, "the program's handler"],
        );
    });
    if has_progress_timer {
        let words = model::words(scene.truth().slot.unwrap());
        let reasons = [0, 1].map(|stream| words.streams[stream].blocked_reason);
        assert_eq!((words.late_engine, reasons), (2, [1, 3]));
        trial.log_alone_gives("shader", "progress timeout");
    } else {
        trial.log_alone_gives("timeout", "job timeout");
    }
}

/// The stream that would help the tiler waits for something else, so the tiler is a victim.
pub(super) fn helper_is_blocked(mut trial: Trial) {
    let (played, _) = play_until(HeapCourse::BlockedElsewhere, HeapWait::Handler);
    let (scene, gate) = (&played.scene, played.gate.address());
    assert_eq!(scene.truth().queues[1].wait().unwrap().object, gate);
    trial.module_logs("group-timeout", |report| {
        report.assert_verdict(&format!("no-writer {} of ", scene.queue(1)));
        report.assert_victims(&[scene.queue(0)]);
        report.assert_says("waits for: tiler memory", &["holds 5 of 5 chunks"]);
        report.assert_says("waits for: 32-bit", &[&hex(gate)]);
    });
    trial.log_alone_gives("timeout", "job timeout");
}

/// Leaves the heap full for two of the watcher's surveys, and then lets the work end. Neither Panthor
/// nor the module may log anything.
#[track_caller]
fn assert_ends_quietly(mut trial: Trial, played: &HeapScene) -> HeapState {
    assert_eq!(trial.log.reports().len(), 0);
    model::release_stalls();
    assert_eq!(played.scene.errors(), [0, 0]);
    assert_eq!((trial.log.reports().len(), trial.log.text()), (0, ""));
    played.scene.truth().heaps[0]
}

pub(super) fn earlier_passes(trial: Trial) {
    let course = HeapCourse::EarlierPasses(UNTIL_RELEASED);
    let (played, heap) = play_until(course, HeapWait::EarlierPasses);
    assert_eq!([heap.begun, heap.tiled, heap.drawn], [6, 5, 0]);
    let words = model::words(played.scene.truth().slot.unwrap()).streams[0];
    assert_eq!(words.passes, [6, 5, 0]);
    assert_eq!((words.heap, words.events), (heap.context, 0));
    assert_eq!(assert_ends_quietly(trial, &played).drawn, 7);
}

pub(super) fn handler(trial: Trial) {
    let course = HeapCourse::Handler(UNTIL_RELEASED);
    let (played, _) = play_until(course, HeapWait::EndOfHandler(1));
    assert_eq!(assert_ends_quietly(trial, &played).handler_runs, 1);
}

/// A request that makes no sense makes the tiler's queue fatal, with no event of the stream.
pub(super) fn bad_request(mut trial: Trial, course: HeapCourse) {
    let played = HeapScene::play(course, HeapScene::LIMITS);
    let scene = &played.scene;
    assert_eq!(scene.errors(), [EINVAL, ECANCELED]);
    let text = trial.log.text();
    assert!(text.contains("Failed to extend the tiler heap") && !text.contains("CS_FATAL"));
    let words = model::words(scene.truth().slot.unwrap()).streams[0];
    assert_eq!(words.events, 1 << 26);

    trial.module_logs("fault", |report| {
        report.assert_root("stalled", "tiler-heap", &scene.queue(0));
        report.assert_victims(&[scene.queue(1)]);
    });
    trial.log_alone_gives("tiler-heap", "tiler heap");
}
