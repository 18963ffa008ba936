// SPDX-License-Identifier: GPL-2.0

//! Endless and slow work, and the progress timer.

use gpu_stream::{RunKind, Stop};
use guest_faults::raw::{Batch, Cast, Scene};
use guest_model::{self as model, Engine, Incident, Starvation, WorkOrder, WorkState};
use guest_support::kmsg::KernelLog;
use libc::ETIMEDOUT;

#[test]
fn status_words_show_where_endless_work_stops_the_stream() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    // The odd run has slot 4, and each deferred add holds slot 1.
    for (order, barriers, started, finished, busy_slots) in [
        (WorkOrder::InOrder, true, 7, 6, 0b0001_0010),
        (WorkOrder::InOrder, false, 11, 6, 0b1111_1010),
        (WorkOrder::Overtaking, false, 11, 10, 0b0001_0010),
    ] {
        let _order = model::amend(|it| it.work_order = order);
        let mut scene = Scene::new(Cast::default());
        let odd = scene.endless(Batch {
            barriers,
            ..Batch::default()
        });
        let (place, work) = scene.incidents.endless();
        assert_eq!(
            (work.run.pc, work.shader),
            (odd.instruction, Some(odd.shader))
        );
        let queue = &scene.truth().queues[2];
        assert_eq!(queue.stop, Stop::Scoreboard(1 << odd.slot));
        let counts = (
            queue.runs_started.dispatches,
            queue.runs_finished.dispatches,
        );
        assert_eq!(counts, (started, finished));

        // Another group's job makes Panthor's scheduler ask for the words.
        let _other = Scene::new(Cast::ALONE);
        let slot = model::words(place.slot);
        let [sibling, _, words, ..] = slot.streams[..] else {
            unreachable!()
        };
        assert_eq!(
            (words.blocked_reason, words.wait as u16),
            (1, 1 << odd.slot)
        );
        assert_eq!((words.busy_slots, slot.cores_held), (busy_slots, 4));
        assert!(words.command_pointer > odd.instruction);
        assert_eq!(sibling.blocked_reason, 3);

        model::release_stalls();
        assert_eq!(scene.errors(), [0; 3]);
    }
}

#[test]
fn progress_timer_ends_a_group_with_endless_work() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    for (kind, engine, cores) in [
        (RunKind::Dispatch, 0, 4),
        (RunKind::Fragment, 1, 4 << 8),
        (RunKind::Draw, 2, 1 << 16),
    ] {
        let (mut scene, mut log) = (Scene::new(Cast::default()), KernelLog::from_now());
        scene.endless(Batch {
            kind,
            ..Batch::default()
        });
        let _timer = model::amend(|it| it.progress_timer = Some(20));
        assert_eq!(scene.errors(), [ETIMEDOUT; 3]);
        let text = log.text();
        assert!(text.contains("CSG_PROGRESS_TIMER_EVENT: pid=") && !text.contains("job timeout"));
        let words = model::words(scene.truth().slot.unwrap());
        assert_eq!((words.late_engine, words.cores_held), (engine, cores));
    }
}

#[test]
fn finished_work_restarts_the_progress_timer() {
    let _timer = model::amend(|it| it.progress_timer = Some(100));
    let mut scene = Scene::new(Cast::ALONE);
    scene.long_job(Batch::default(), 25);
    assert_eq!(scene.errors(), [0]);
    assert_eq!(scene.incidents.all(), []);
}

#[test]
fn starved_group_waits_or_times_out_just_after_the_culprit() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    for (starvation, error) in [(Starvation::Waits, 0), (Starvation::TimesOut, ETIMEDOUT)] {
        let _starvation = model::amend(|it| it.starvation = starvation);
        let (mut starved, mut culprit) = (Scene::new(Cast::ALONE), Scene::new(Cast::ALONE));
        culprit.endless(Batch::default());
        starved.starve();
        let mut log = KernelLog::from_now();
        let _timer = model::amend(|it| it.progress_timer = Some(20));
        assert_eq!(
            (culprit.errors(), starved.errors()),
            (vec![ETIMEDOUT], vec![error])
        );

        let timeouts = culprit
            .incidents
            .all()
            .into_iter()
            .filter_map(|it| match it {
                Incident::ProgressTimeout { place, engine, .. } => Some((place, engine)),
                _ => None,
            });
        let (places, engines): (Vec<_>, Vec<_>) = timeouts.unzip();
        let count = if error == 0 { 1 } else { 2 };
        assert_eq!(engines, [Engine::Compute, Engine::Fragment][..count]);
        let lines = places
            .iter()
            .map(|it| format!("CSG slot {} progress timeout", it.slot));
        let order: Vec<_> = lines.map(|line| log.text().find(&line).unwrap()).collect();
        assert!(order.is_sorted(), "{}", log.text());
    }
}

#[test]
fn endless_work_can_keep_its_group_from_suspending() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    let _stuck = model::amend(|it| it.endless_work_blocks_suspend = true);
    let (mut scene, mut healthy) = (Scene::new(Cast::ALONE), Scene::new(Cast::ALONE));
    scene.endless(Batch::default());
    healthy.keep_busy();
    model::force_reset();
    assert_eq!(scene.errors(), [ETIMEDOUT]);
    assert!(scene.group.state().unwrap().innocent);

    assert_eq!(healthy.truth().queues[0].work[0].1, WorkState::Running);
    model::release_stalls();
    assert_eq!(healthy.errors(), [0]);
}
