// SPDX-License-Identifier: GPL-2.0

//! Endless and slow work, and the progress timer.

use gpu_stream::Stop;
use guest_support::model::{self, WorkOrder, WorkState};
use guest_support::scenes::{Batch, Cast, Scene};
use libc::ETIMEDOUT;

#[test]
fn status_words_show_where_endless_work_stops_the_stream() {
    let _at_leisure = model::amend(|behaviour| behaviour.progress_timer = None);
    // The odd run has slot 4, and each deferred add holds slot 1.
    for (order, barriers, started, finished, busy_slots) in [
        (WorkOrder::InOrder, true, 7, 6, 0b0001_0010),
        (WorkOrder::InOrder, false, 11, 6, 0b1111_1010),
        (WorkOrder::Overtaking, false, 11, 10, 0b0001_0010),
    ] {
        let _order = model::amend(|behaviour| behaviour.work_order = order);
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
fn finished_work_restarts_the_progress_timer() {
    let _timer = model::amend(|behaviour| behaviour.progress_timer = Some(100));
    let mut scene = Scene::new(Cast::ALONE);
    scene.long_job(Batch::default(), 25);
    assert_eq!(scene.errors(), [0]);
    assert_eq!(scene.incidents.all(), []);
}

#[test]
fn endless_work_can_keep_its_group_from_suspending() {
    let _at_leisure = model::amend(|behaviour| behaviour.progress_timer = None);
    let _stuck = model::amend(|behaviour| behaviour.endless_work_blocks_suspend = true);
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
