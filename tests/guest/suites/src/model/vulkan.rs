// SPDX-License-Identifier: GPL-2.0

//! The model finds the endless shaders and the full heaps in what real PanVK submits.

use gpu_stream::{RunKind, Stop};

use guest_programs::submission::{HeapCourse, Submission, COMPUTE, FRAGMENT, MOST_CHUNKS, TILER};
use guest_programs::vulkan::{Barrier, Device, Frame, Shader};
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, HeapWait, WorkOrder};

/// Runs `test` on a device of each architecture that PanVK has its own streams for.
fn on_each_architecture(test: impl Fn(u8, &Device)) {
    for architecture in [13, 10] {
        model::set_architecture(architecture);
        test(architecture, &Device::open().unwrap());
    }
}

#[test]
fn endless_dispatch_stops_its_stream_where_the_slots_run_out() {
    let _at_leisure = model::amend(|behaviour| behaviour.progress_timer = None);
    on_each_architecture(|architecture, device| {
        let overtakers = if architecture == 10 { 4 } else { 300 - 41 };
        for (order, barrier, later, finished) in [
            (WorkOrder::InOrder, Barrier::Narrow, 0, 40),
            (WorkOrder::InOrder, Barrier::AllStages, 0, 40),
            (WorkOrder::InOrder, Barrier::None, 4, 40),
            (
                WorkOrder::Overtaking,
                Barrier::None,
                overtakers,
                40 + overtakers,
            ),
        ] {
            let _order = model::amend(|behaviour| behaviour.work_order = order);
            let submission =
                Submission::endless(device, Frame::COMPUTE.barriers(barrier), Shader::Endless);
            let (place, work) = submission.incidents.endless();
            assert_eq!((place.queue, work.run.number), (COMPUTE, 41));
            assert_eq!(work.workgroups, Some([64, 4, 1]));
            submission.wait_until("the stream to stop", |group| {
                let queue = &group.queues[COMPUTE];
                let counts = (
                    queue.runs_started.dispatches,
                    queue.runs_finished.dispatches,
                );
                matches!(queue.stop, Stop::Scoreboard(_)) && counts == (41 + later, finished)
            });
            model::release_stalls();
            device.wait_idle().unwrap();
            assert_eq!(submission.incidents.all().len(), 1);
        }
    });
}

#[test]
fn endless_shader_of_a_draw_hangs_the_stream_that_runs_it() {
    let _at_leisure = model::amend(|behaviour| behaviour.progress_timer = None);
    on_each_architecture(|_, device| {
        for (shader, stream, kind, number) in [
            (Shader::Endless, FRAGMENT, RunKind::Fragment, 3),
            (Shader::EndlessVertex, TILER, RunKind::Draw, 47),
        ] {
            let submission = Submission::endless(device, Frame::GRAPHICS, shader);
            let (place, work) = submission.incidents.endless();
            assert_eq!(
                (place.queue, work.run.kind, work.run.number),
                (stream, kind, number)
            );
            assert_eq!(work.draw.unwrap_or(work.run).pass_and_draw, Some((3, 7)));
            assert!(work.shader.is_some());
            assert_eq!(
                submission.truth().queues[FRAGMENT].runs_finished.fragments,
                2
            );
            model::release_stalls();
            device.wait_idle().unwrap();
            assert_eq!(submission.incidents.all().len(), 1);
        }
    });
}

#[test]
fn full_heap_takes_each_course() {
    let _at_leisure = model::amend(|behaviour| behaviour.progress_timer = None);
    on_each_architecture(|_, device| {
        let mut log = KernelLog::from_now();
        for (course, run_heap_handler, wait, handler_runs) in [
            (
                HeapCourse::EarlierPasses(600_000),
                true,
                Some(HeapWait::EarlierPasses),
                0,
            ),
            (HeapCourse::Handler, true, None, 1),
            (HeapCourse::Handler, false, Some(HeapWait::Handler), 2),
            (
                HeapCourse::BlockedElsewhere,
                true,
                Some(HeapWait::Handler),
                3,
            ),
        ] {
            let _handler = model::amend(|behaviour| behaviour.run_heap_handler = run_heap_handler);
            let submission = Submission::full_heap(device, course);
            let truth =
                submission.wait_until("the tiler's wait", |group| group.heaps[0].wait == wait);
            assert_eq!(truth.heaps[0].chunks, MOST_CHUNKS);
            submission.end().unwrap();
            let heap = submission.truth().heaps[0];
            assert_eq!((heap.handler_runs, heap.free), (handler_runs, MOST_CHUNKS));
        }
        assert_eq!(log.text(), "");
    });
}
