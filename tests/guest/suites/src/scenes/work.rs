// SPDX-License-Identifier: GPL-2.0

//! Work that does not end, or not in time.

use cause_tests::*;
use gpu_stream::{Assembler, RunKind};
use guest_faults::raw::{Batch, Cast};
use guest_model::{self as model, Starvation, WorkOrder};
use guest_support::debugfs;
use hang_tests::Program;

#[test]
fn an_endless_shader_is_found_in_whichever_order_work_finishes() {
    for (order, barriers, pointer_after_wait, kind, place) in [
        (
            WorkOrder::InOrder,
            true,
            false,
            RunKind::Dispatch,
            "dispatch 7 of 20 (64x4x1 workgroups, ",
        ),
        (
            WorkOrder::InOrder,
            false,
            true,
            RunKind::Dispatch,
            "dispatch 7 of 20 (64x4x1 workgroups, ",
        ),
        (
            WorkOrder::Overtaking,
            false,
            false,
            RunKind::Dispatch,
            "dispatch 7 of 20 (64x4x1 workgroups, ",
        ),
        (
            WorkOrder::InOrder,
            true,
            true,
            RunKind::Draw,
            "draw 7 of 20 (",
        ),
    ] {
        let mut log = watch("");
        let _order = model::amend(|it| {
            (it.work_order, it.pointer_after_wait) = (order, pointer_after_wait);
        });
        let mut named = Named::new(Cast::default());
        let odd = named.scene.endless(Batch {
            kind,
            barriers,
            ..Batch::default()
        });

        let told = Told::once(&mut log, "group-timeout");
        told.assert_root("stalled", "shader", &named.culprit());
        told.assert_victims(&named.siblings());
        told.assert_says(
            "at:",
            &[&format!("{place}shader {}, hash ", hex(odd.shader.code))],
        );
    }
}

#[test]
fn a_lone_dispatch_needs_no_progress_timer() {
    let mut log = watch("");
    let _slow_clock = model::amend(|it| it.progress_timer = None);
    let mut named = Named::new(Cast::ALONE);
    named.scene.endless(Batch {
        count: 1,
        odd: 1,
        ..Batch::default()
    });

    let told = Told::once(&mut log, "group-timeout");
    told.assert_root("stalled", "shader", &named.culprit());
    told.assert_says("at:", &["dispatch 1 of 1 "]);
}

#[test]
fn a_job_that_is_too_long_is_reported_once_though_the_timeout_is_short() {
    let mut log = watch("");
    debugfs::write("fence_signal_timeout_ms", 500);
    let mut named = Named::new(Cast::default());
    let batch = Batch {
        count: 1000,
        ..Batch::default()
    };
    named.scene.long_job(batch, 200);

    let told = Told::once(&mut log, "group-timeout");
    told.assert_root("running", "long-job", &named.culprit());
    told.assert_victims(&named.siblings());
    let unfinished = named.scene.truth().queues[2].work[0].0.run.number;
    told.assert_says(
        "cause:",
        &[&format!("{} of 1000 dispatches were done", unfinished - 1)],
    );
}

/// Returns a program with an endless dispatch, and one whose fragment work came after it.
fn hog_and_starved() -> (Named, Named) {
    let (mut hog, mut starved) = (Named::new(Cast::ALONE), Named::new(Cast::ALONE));
    hog.scene.endless(Batch::default());
    starved.scene.starve();
    (hog, starved)
}

#[test]
fn fragment_work_that_was_only_starved_is_not_blamed() {
    let mut log = watch("");
    let _starving = model::amend(|it| it.starvation = Starvation::TimesOut);
    let (hog, starved) = hog_and_starved();
    assert_ne!(starved.scene.errors(), [0]);

    Told::once(&mut log, "group-timeout").assert_root("stalled", "shader", &hog.culprit());
    let told = Told::now("shader");
    told.assert_root("stalled", "shader", &hog.culprit());
    told.assert_victims(&[starved.culprit()]);
}

#[test]
fn fragment_work_that_waits_for_an_endless_dispatch_to_go_is_not_blamed() {
    let mut log = watch("");
    let _starving = model::amend(|it| it.starvation = Starvation::Waits);
    let (hog, starved) = hog_and_starved();
    assert_eq!(starved.scene.errors(), [0]);

    Told::once(&mut log, "group-timeout").assert_root("stalled", "shader", &hog.culprit());
}

#[test]
fn a_dispatch_that_was_never_started_is_not_called_endless() {
    let mut log = watch("");
    let (client, _context) = Program::open().into_parts();
    let _held = model::amend(|it| it.hold_jobs = true);
    let mut code = Assembler::new();
    code.run(10, RunKind::Dispatch);
    let group = client.group(1);
    let _job = group.submit(0, &code).unwrap();

    let told = Told::once(&mut log, "group-timeout");
    told.assert_says("verdict:", &["unknown "]);
    told.assert_says("cause:", &["timeout "]);
}
