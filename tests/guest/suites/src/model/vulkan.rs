// SPDX-License-Identifier: GPL-2.0

//! PanVK.

use gpu_stream::{Access, RunKind, Stop};
use guest_faults::raw::rebind;
use guest_faults::vulkan::{HeapCourse, Submission, COMPUTE, FRAGMENT, MOST_CHUNKS, TILER};
use guest_model::{self as model, HeapWait, Incidents, Unit, WorkOrder};
use guest_support::kmsg::KernelLog;
use guest_support::shell;
use guest_vulkan::{Barrier, Device, Error, Frame, Load, Shader};

/// Runs `test` on a device of each architecture that PanVK has its own streams for.
fn on_each_architecture(test: impl Fn(u8, &Device)) {
    for architecture in [13, 10] {
        let _architecture = model::amend(|it| it.architecture = architecture);
        rebind();
        test(architecture, &Device::open().unwrap());
    }
}

#[test]
fn vulkan_fault_ends_with_the_device_lost() {
    let (incidents, mut log) = (Incidents::from_now(), KernelLog::from_now());
    assert!(shell("vulkan-fault").ends_with("VK_ERROR_DEVICE_LOST\n"));
    let fault = incidents.page_fault();
    assert_eq!(
        (fault.access, fault.work.unwrap().run.number),
        (Access::Read, 41)
    );
    log.wait_for(&format!("at VA {:#018X}", fault.address));
}

#[test]
fn dispatch_writes_to_a_buffer_that_was_freed_under_it() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    let (device, frame) = (
        Device::open().unwrap(),
        Frame::COMPUTE.barriers(Barrier::None),
    );
    let it = Submission::freed_buffer(&device, frame, 4 << 20, 0x1230, Access::Write);
    assert_eq!(device.wait_idle(), Err(Error::ERROR_DEVICE_LOST));
    let fault = it.incidents.page_fault();
    assert_eq!(
        (fault.address % (2 << 20), fault.access),
        (0x1230, Access::Write)
    );
    assert_eq!(
        (fault.unit, fault.culprit.unwrap().queue),
        (Unit::ShaderCore, COMPUTE)
    );
    let work = fault.work.unwrap();
    assert_eq!((work.run.number, work.workgroups), (41, Some([64, 4, 1])));
    assert_eq!(work.run.job, it.jobs_before[COMPUTE] + 1 + 2);
}

#[test]
fn endless_dispatch_stops_its_stream_where_the_slots_run_out() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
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
            let _order = model::amend(|it| it.work_order = order);
            let it = Submission::endless(device, Frame::COMPUTE.barriers(barrier), Shader::Endless);
            let (place, work) = it.incidents.endless();
            assert_eq!((place.queue, work.run.number), (COMPUTE, 41));
            assert_eq!(work.workgroups, Some([64, 4, 1]));
            it.wait_until("the stream to stop", |group| {
                let queue = &group.queues[COMPUTE];
                let counts = (
                    queue.runs_started.dispatches,
                    queue.runs_finished.dispatches,
                );
                matches!(queue.stop, Stop::Scoreboard(_)) && counts == (41 + later, finished)
            });
            model::release_stalls();
            device.wait_idle().unwrap();
            assert_eq!(it.incidents.all().len(), 1);
        }
    });
}

#[test]
fn endless_shader_of_a_draw_hangs_the_stream_that_runs_it() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
    on_each_architecture(|_, device| {
        for (shader, stream, kind, number) in [
            (Shader::Endless, FRAGMENT, RunKind::Fragment, 3),
            (Shader::EndlessVertex, TILER, RunKind::Draw, 47),
        ] {
            let it = Submission::endless(device, Frame::GRAPHICS, shader);
            let (place, work) = it.incidents.endless();
            assert_eq!(
                (place.queue, work.run.kind, work.run.number),
                (stream, kind, number)
            );
            assert_eq!(work.draw.unwrap_or(work.run).pass_and_draw, Some((3, 7)));
            assert!(work.shader.is_some());
            assert_eq!(it.truth().queues[FRAGMENT].runs_finished.fragments, 2);
            model::release_stalls();
            device.wait_idle().unwrap();
            assert_eq!(it.incidents.all().len(), 1);
        }
    });
}

#[test]
fn long_job_makes_progress_until_panthor_ends_it() {
    let (device, mut log) = (Device::open().unwrap(), KernelLog::from_now());
    let it = Submission::long_job(&device, Load::dispatches(300), 200);
    let adds = it.truth().queues[COMPUTE].finished.adds;
    assert_eq!(device.wait_idle(), Err(Error::ERROR_DEVICE_LOST));
    log.wait_for("job timeout");
    let queue = &it.truth().queues[COMPUTE];
    assert!(
        (10..300).contains(&queue.runs_finished.dispatches),
        "{queue:?}"
    );
    assert!(queue.finished.adds >= adds + 5, "{queue:?}");
    let words = model::words(it.truth().slot.unwrap()).streams[COMPUTE];
    assert_eq!((words.blocked_reason, words.resources), (1, 1));
}

#[test]
fn full_heap_takes_each_course() {
    let _at_leisure = model::amend(|it| it.progress_timer = None);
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
            let _handler = model::amend(|it| it.run_heap_handler = run_heap_handler);
            let it = Submission::full_heap(device, course);
            let truth = it.wait_until("the tiler's wait", |group| group.heaps[0].wait == wait);
            assert_eq!(truth.heaps[0].chunks, MOST_CHUNKS);
            it.end().unwrap();
            let heap = it.truth().heaps[0];
            assert_eq!((heap.handler_runs, heap.free), (handler_runs, MOST_CHUNKS));
        }
        assert_eq!(log.text(), "");
    });
}
