// SPDX-License-Identifier: GPL-2.0

//! PanVK, on both of the architectures that rotate their scoreboard slots differently.

use cause_tests::*;
use gpu_stream::Access;
use guest_faults::vulkan::{HeapCourse, Submission, COMPUTE, FRAGMENT, TILER};
use guest_model::{self as model, power, Behaving, FaultEvents, WorkOrder};
use guest_support::{debugfs, module, shell};
use guest_vulkan::{Barrier, Device, Frame, Load, Shader};
use hang_tests::Log;

/// A GPU of one architecture.
struct Gpu(Option<Behaving>);

impl Gpu {
    fn of(architecture: u8) -> Self {
        module::unload();
        power::unbind();
        let behaving = model::amend(|it| it.architecture = architecture);
        power::bind();
        Self(Some(behaving))
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        module::unload();
        power::unbind();
        self.0 = None;
        power::bind();
    }
}

/// Waits for the one report, which must blame only this `stream` of the Vulkan queue.
#[track_caller]
fn blamed(log: &mut Log, event: &str, (verdict, cause): (&str, &str), stream: usize) -> Told {
    let told = Told::once(log, event);
    let (group, _) = told.queues("root")[0].rsplit_once('-').unwrap();
    told.assert_root(verdict, cause, &format!("{group}-{stream}"));
    told
}

const FAULTED: (&str, &str) = ("writer-faulted", "page-fault");
const ENDLESS: (&str, &str) = ("stalled", "shader");
const PLACE: &str = "command buffer 2 of 3, dispatch 41 of 300 (64x4x1 workgroups, shader ";

#[test]
fn a_buffer_that_is_freed_under_a_queued_dispatch() {
    for (architecture, events, barrier) in [
        (10, FaultEvents::Bystander, Barrier::AllStages),
        (10, FaultEvents::None, Barrier::Narrow),
        (13, FaultEvents::Bystander, Barrier::Narrow),
    ] {
        let _gpu = Gpu::of(architecture);
        let _order = model::amend(|it| it.fault_events = events);
        let (mut log, device) = (watch(""), Device::open().unwrap());
        let frame = Frame::COMPUTE.barriers(barrier);
        let work = Submission::freed_buffer(&device, frame, 4 << 20, 0x100, Access::Read);
        let fault = work.incidents.page_fault();

        let told = blamed(&mut log, "fault", FAULTED, COMPUTE);
        told.assert_says(
            "buffer:",
            &[
                &format!("4 MiB at {}, no label", hex(fault.address - 0x100)),
                "; unmapped ",
            ],
        );
        let shader = fault.work.unwrap().shader.unwrap().code;
        told.assert_says("at:", &[&format!("{PLACE}{}, hash ", hex(shader))]);
    }
}

#[test]
fn a_program_that_exits_at_once_is_explained_as_fully() {
    let mut log = watch("");
    shell("vulkan-fault");
    let told = blamed(&mut log, "fault", FAULTED, COMPUTE);
    told.assert_says(
        "verdict:",
        &[
            "of vulkan-fault (pid ",
            "read a buffer that had been unmapped.",
        ],
    );
    told.assert_says("at:", &[PLACE]);
}

/// Its instructions may be unmapped before they are walked, so the dispatch may be missing.
#[test]
fn a_program_that_cleans_up_at_once_leaves_the_buffer_and_the_command_buffer() {
    let mut log = watch("");
    shell("vulkan-fault --clean-up");
    let told = blamed(&mut log, "fault", FAULTED, COMPUTE);
    told.assert_says("buffer:", &["4 MiB at ", "; unmapped "]);
    told.assert_says("at:", &["command buffer 2 of 3"]);
}

#[test]
fn one_endless_compute_shader_among_300_dispatches() {
    let mut hashes = Vec::new();
    for (architecture, barrier, order) in [
        (10, Barrier::Narrow, WorkOrder::InOrder),
        (10, Barrier::None, WorkOrder::Overtaking),
        (13, Barrier::AllStages, WorkOrder::Overtaking),
        (13, Barrier::None, WorkOrder::InOrder),
    ] {
        let _gpu = Gpu::of(architecture);
        let _order = model::amend(|it| it.work_order = order);
        let (mut log, device) = (watch(""), Device::open().unwrap());
        let work = Submission::endless(&device, Frame::COMPUTE.barriers(barrier), Shader::Endless);
        let shader = hex(work.incidents.endless().1.shader.unwrap().code);

        let told = blamed(&mut log, "group-timeout", ENDLESS, COMPUTE);
        if (architecture, barrier) == (13, Barrier::None) {
            // There the hardware picks any free slot, so an earlier dispatch may be holding one.
            told.assert_says("at:", &[&format!(" to 41 of 300 (shader {shader}")]);
            continue;
        }
        told.assert_says("at:", &[&format!("{PLACE}{shader}, hash ")]);
        hashes.push(told.line("at:").rsplit("hash ").next().unwrap().to_owned());

        let stream = explain(&kept(), "--stream");
        println!("{stream}");
        assert!(
            stream.contains("=> 0x") && stream.contains(" WAIT slots {"),
            "{stream}"
        );
        assert!(stream.contains("RUN_COMPUTE shader d16"), "{stream}");
    }
    assert_eq!(hashes[0], hashes[1]);
}

#[test]
fn an_endless_shader_in_one_draw_of_one_pass() {
    for (architecture, barrier, shader) in [
        (10, Barrier::Narrow, Shader::Endless),
        (10, Barrier::None, Shader::Endless),
        (13, Barrier::None, Shader::Endless),
        (10, Barrier::None, Shader::EndlessVertex),
    ] {
        let _gpu = Gpu::of(architecture);
        let (mut log, device) = (watch(""), Device::open().unwrap());
        let work = Submission::endless(&device, Frame::GRAPHICS.barriers(barrier), shader);
        let code = format!(
            "shader {}, hash ",
            hex(work.incidents.endless().1.shader.unwrap().code)
        );

        let (stream, place) = match shader {
            Shader::Endless => (FRAGMENT, ", fragment pass 3 of 8 ("),
            _ => (TILER, ", pass 3 of 8, one of draws 1 to 20 of 20 ("),
        };
        let told = blamed(&mut log, "group-timeout", ENDLESS, stream);
        told.assert_says("at:", &[place, &code]);
    }
}

#[test]
fn a_job_that_is_merely_too_long() {
    for (barrier, is_inferred) in [(Barrier::Narrow, true), (Barrier::AllStages, false)] {
        let _gpu = Gpu::of(10);
        let (mut log, device) = (watch(""), Device::open().unwrap());
        // With a second client, Panthor's scheduler ticks, and so tells where the streams wait.
        let work = Submission::long_job(&device, Load::dispatches(300).barriers(barrier), 100);
        if !is_inferred {
            Named::new(guest_faults::raw::Cast::ALONE);
        }

        let told = blamed(&mut log, "group-timeout", ("running", "long-job"), COMPUTE);
        let (first, last) = told.suspects();
        assert!(first == last && first > 1, "{}", told.0);
        told.assert_says(
            "cause:",
            &[&format!("{} of 300 dispatches were done", first - 1)],
        );
        assert_eq!(
            told.line("cause:").contains("inferred"),
            is_inferred,
            "{}",
            told.0
        );
        drop(work);
    }
}

#[test]
fn a_full_tiler_heap_is_reported_only_if_nothing_frees_it() {
    let mut log = watch("");
    debugfs::write("fence_signal_timeout_ms", 3000);
    let device = Device::open().unwrap();
    let behind_earlier_passes = Submission::full_heap(&device, HeapCourse::EarlierPasses(600_000));
    behind_earlier_passes.end().unwrap();
    drop(behind_earlier_passes);
    let with_handler = Submission::full_heap(&device, HeapCourse::Handler);
    device.wait_idle().unwrap();
    drop(with_handler);
    assert_eq!(log.reports().len(), 0, "{}", log.0.text());

    let mut log = watch("");
    let _no_handler = model::amend(|it| it.run_heap_handler = false);
    let _work = Submission::full_heap(&device, HeapCourse::Handler);
    let told = blamed(&mut log, "group-timeout", ("stalled", "tiler-heap"), TILER);
    told.assert_says("cause:", &["holds 64 of 64 chunks of 2 MiB"]);
}

#[test]
fn a_tiler_is_not_blamed_for_an_event_that_keeps_the_handler_away() {
    let (mut log, device) = (watch(""), Device::open().unwrap());
    let _work = Submission::full_heap(&device, HeapCourse::BlockedElsewhere);
    let told = Told::once(&mut log, "group-timeout");
    told.assert_says("verdict:", &["no-writer GPU-", &format!("-{FRAGMENT} of ")]);
    told.assert_says("waits for: tiler memory", &["holds 64 of 64 chunks"]);
}
