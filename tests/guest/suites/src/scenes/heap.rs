// SPDX-License-Identifier: GPL-2.0

//! The tiler heap.

use cause_tests::*;
use guest_faults::raw::{HeapCourse, HeapScene};
use guest_model as model;

/// Returns the name of queue `index` in the group of the first queue that `told` blames.
fn sibling(told: &Told, index: u32) -> String {
    let (group, _) = told.queues("root")[0].rsplit_once('-').unwrap();
    format!("{group}-{index}")
}

#[test]
fn a_tiler_that_nobody_helps_is_the_root() {
    for timer in [None, model::Behaviour::default().progress_timer] {
        let mut log = watch("");
        let _timer = model::amend(|it| it.progress_timer = timer);
        let scene = HeapScene::play(HeapCourse::NoHandler, HeapScene::LIMITS);
        let heap = scene.wait_until("a refusal", |heap| heap.refusals > 0);

        let told = Told::once(&mut log, "group-timeout");
        told.assert_root("stalled", "tiler-heap", &sibling(&told, 0));
        told.assert_victims(&[sibling(&told, 1)]);
        let counts = format!(
            "holds 5 of 5 chunks of 128 KiB; requests refused: {}",
            heap.refusals
        );
        told.assert_says(
            "cause:",
            &[&hex(heap.context), &counts, "the program's handler"],
        );
    }
}

#[test]
fn a_tiler_whose_helper_is_blocked_is_a_victim() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    let mut log = watch("");
    let scene = HeapScene::play(HeapCourse::BlockedElsewhere, HeapScene::LIMITS);

    let told = Told::once(&mut log, "group-timeout");
    told.assert_says(
        "verdict:",
        &[&format!("no-writer {} of ", sibling(&told, 1))],
    );
    told.assert_victims(&[sibling(&told, 0)]);
    told.assert_says("waits for: tiler memory", &["holds 5 of 5 chunks"]);
    told.assert_says("waits for: 32-bit", &[&hex(scene.gate.address())]);
}

#[test]
fn a_heap_that_is_merely_full_is_no_fault() {
    let mut log = watch("");
    for course in [HeapCourse::EarlierPasses(300), HeapCourse::Handler(300)] {
        let scene = HeapScene::play(course, HeapScene::LIMITS);
        scene.wait_until("a refusal", |heap| heap.refusals > 0);
        assert_eq!(scene.scene.errors(), [0, 0]);
    }
    assert_eq!(log.reports().len(), 0, "{}", log.0.text());
}

#[test]
fn a_request_that_makes_no_sense_is_a_fault_of_the_tilers_queue() {
    for course in [HeapCourse::UnknownHeap, HeapCourse::BadCounters] {
        let mut log = watch("");
        let _scene = HeapScene::play(course, HeapScene::LIMITS);

        let told = Told::once(&mut log, "fault");
        told.assert_root("stalled", "tiler-heap", &sibling(&told, 0));
        told.assert_victims(&[sibling(&told, 1)]);
    }
}
