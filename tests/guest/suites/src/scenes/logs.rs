// SPDX-License-Identifier: GPL-2.0

//! Each fault is played with the module and without. Panthor's log alone must give the module's
//! cause, or say that it cannot tell.

use cause_tests::*;
use gpu_stream::{Access, Exception};
use guest_faults::raw::*;
use guest_model::{self as model, power, FaultEvents, FaultOrder, Mishap, Starvation};
use guest_support::kmsg::KernelLog;
use guest_support::{module, shell};
use serde_json::Value;

/// Plays a scene until its jobs have ended, and returns what must stay meanwhile.
type Play<'a, T> = &'a dyn Fn() -> T;

/// Returns the module's cause, or its verdict if it has none.
fn by_the_module<T>(play: Play<'_, T>) -> String {
    let mut log = watch("");
    let _scene = play();
    let told = Told(
        log.0
            .wait_for(hang_tests::END)
            .replace("mali_csf_sync: ", ""),
    );
    let lines = [told.lines("cause:"), told.lines("verdict:")].concat();
    lines[0].split(' ').next().unwrap().into()
}

/// Returns the incidents, once Panthor has logged its `last` words.
fn by_the_log<T>(play: Play<'_, T>, last: &str) -> Vec<Value> {
    module::unload();
    shell("dmesg -c");
    let mut log = KernelLog::from_now();
    let _scene = play();
    log.wait_for(last);
    let text = shell("dmesg");
    println!("{text}\n{}", explain(&text, ""));
    let mut document: Value = serde_json::from_str(&explain(&text, "--json")).unwrap();
    serde_json::from_value(document["incidents"].take()).unwrap()
}

/// Checks that the log has one incident with the cause `logged`, and returns it.
#[track_caller]
fn check<T>(logged: &str, last: &str, play: Play<'_, T>) -> Value {
    let truth = by_the_module(play);
    let mut incidents = by_the_log(play, last);
    assert_eq!(incidents.len(), 1, "{incidents:#?}");
    let incident = incidents.remove(0);
    assert_eq!(incident["cause"], logged);
    let is_owned_up = incident["verdict"] == "unknown"
        || (incident["or_causes"].as_array().unwrap()).contains(&truth.clone().into());
    assert!(logged == truth || is_owned_up, "the module says {truth}");
    incident
}

fn ended(mut scene: Scene, play: impl FnOnce(&mut Scene)) -> Scene {
    play(&mut scene);
    scene.errors();
    scene
}

fn program() -> Scene {
    Scene::new(Cast::default())
}

#[test]
fn page_faults_in_every_order() {
    let target = Target::Null { offset: 0x40 };
    let writer = Accessor::Shader(Batch::default(), Access::Write);
    for events in [
        FaultEvents::Culprit,
        FaultEvents::Bystander,
        FaultEvents::None,
    ] {
        for order in [
            FaultOrder::Together,
            FaultOrder::StreamFirst,
            FaultOrder::MmuFirst,
        ] {
            let _order = model::amend(|it| (it.fault_events, it.fault_order) = (events, order));
            let incident = check("page-fault", "Unhandled Page fault", &|| {
                ended(program(), |it| _ = it.page_fault(target, writer, None))
            });
            assert!(incident["access"] == "write" && incident["address"] == "0x40");
            let mut blamed = incident["processes"].as_array().unwrap().iter();
            assert!(blamed.all(|it| it["pid"] == std::process::id()));
        }
    }
}

#[test]
fn faults_of_a_stream() {
    for (mistake, name) in [
        (StreamMistake::InvalidInstruction, "CS_INSTR_INVALID"),
        (StreamMistake::Recursion, "CS_CALL_STACK_OVERFLOW"),
        (StreamMistake::UnalignedLoad, "CS_BUS_FAULT"),
        (
            StreamMistake::Recoverable(Exception::new(0x58, 0)),
            "DATA_INVALID_FAULT",
        ),
        (
            StreamMistake::Fatal(Exception::new(Exception::UNRECOVERABLE, 0)),
            "CS_UNRECOVERABLE",
        ),
    ] {
        let play = || ended(program(), |it| _ = it.stream_fault(mistake));
        let incident = check("stream-fault", name, &play);
        assert_eq!(incident["exception"]["name"], name);
        assert_eq!(incident["processes"][0]["pid"], std::process::id());
    }
}

#[test]
fn work_that_does_not_end_in_time() {
    let endless = || ended(program(), |it| _ = it.endless(Batch::default()));
    check("shader", "progress timeout", &endless);
    let many = Batch {
        count: 1000,
        ..Batch::default()
    };
    check("timeout", "job timeout", &|| {
        ended(program(), |it| it.long_job(many, 200))
    });
    {
        let _stubborn = model::amend(|it| it.endless_work_blocks_suspend = true);
        check("shader", "progress timeout", &endless);
    }
    let _starving = model::amend(|it| it.starvation = Starvation::TimesOut);
    check("shader", "progress timeout", &|| {
        let mut hog = Scene::new(Cast::ALONE);
        hog.endless(Batch::default());
        (
            ended(Scene::new(Cast::ALONE), Scene::starve),
            ended(hog, |_| ()),
        )
    });
}

#[test]
fn the_tiler_heap() {
    let play = |course| {
        let heap = HeapScene::play(course, HeapScene::LIMITS);
        heap.scene.errors();
        heap
    };
    for course in [HeapCourse::UnknownHeap, HeapCourse::BadCounters] {
        check("tiler-heap", "tiler heap", &|| play(course));
    }
    check("shader", "progress timeout", &|| {
        play(HeapCourse::NoHandler)
    });
    let _slow_clock = model::amend(|it| it.progress_timer = None);
    for course in [HeapCourse::NoHandler, HeapCourse::BlockedElsewhere] {
        check("timeout", "job timeout", &|| play(course));
    }
}

/// Lets `mishaps` befall a busy GPU, and makes Panthor notice.
fn reset(mishaps: impl FnOnce(u8) -> Vec<Mishap>) -> Scene {
    ended(Scene::new(Cast::ALONE), |busy| {
        Reset::after(&mishaps(busy.keep_busy())).provoke()
    })
}

#[test]
fn a_firmware_that_fails_blames_no_program() {
    type OnSlot = fn(u8) -> Mishap;
    let mishaps: [(&str, OnSlot); 4] = [
        ("firmware", |_| Mishap::Silence),
        ("firmware", Mishap::SilentSlot),
        ("firmware", |_| Mishap::Crash(0x2a)),
        ("page-fault", |_| Mishap::FirmwarePageFault(0x0dea_d000)),
    ];
    for (cause, mishap) in mishaps {
        let incident = check(cause, "timedout", &|| reset(|slot| vec![mishap(slot)]));
        assert_eq!(incident["processes"], Value::Array(Vec::new()));
    }
}

#[test]
fn a_firmware_that_is_only_noticed_by_a_timeout_is_not_ruled_out() {
    let incident = check("timeout", "timedout", &|| {
        ended(Scene::new(Cast::ALONE), |busy| {
            busy.keep_busy();
            model::strike(Mishap::Crash(7));
        })
    });
    assert!(incident["limits"].to_string().contains("innocent"));
}

#[test]
fn a_page_fault_that_a_reset_has_wiped_blames_no_program() {
    let play = || {
        ended(Scene::new(Cast::ALONE), |busy| {
            model::strike(Mishap::WipedPageFault(busy.keep_busy()))
        })
    };
    assert_eq!(by_the_module(&play), "firmware");
    let incidents = by_the_log(&play, "Unhandled Page fault");
    assert!(incidents.len() == 1 && incidents[0]["verdict"] == "unknown");
}

#[test]
fn a_fault_of_the_whole_gpu() {
    let _awake = power::keep_awake();
    let (status, address) = (0x80, 0x4321_0000);
    let play = || model::strike(Mishap::GpuFault { status, address });
    assert_eq!(
        check("gpu-fault", "GPU Fault", &play)["address"],
        "0x43210000"
    );
}

#[test]
fn a_gpu_that_does_not_boot_again() {
    let play = || reset(|_| vec![Mishap::FailNextBoot, Mishap::Silence]);
    assert_eq!(by_the_module(&play), "firmware");
    module::unload();
    rebind();
    let incidents = by_the_log(&play, "making device unusable");
    rebind();
    let [incident] = &incidents[..] else {
        panic!("{incidents:#?}");
    };
    assert!(incident["cause"] == "firmware" && incident["outcome"] == "unusable");
}

#[test]
fn with_the_module_panthors_lines_and_its_report_get_one_verdict() {
    let mut log = watch("");
    shell("dmesg -c");
    let _scene = ended(program(), |it| {
        _ = it.stream_fault(StreamMistake::InvalidInstruction)
    });
    log.0.wait_for(hang_tests::END);
    let told = Told(explain(&shell("dmesg"), ""));
    told.assert_says("cause:", &["stream-fault CS_INSTR_INVALID"]);
    told.assert_says("report:", &["says writer-faulted"]);
}
