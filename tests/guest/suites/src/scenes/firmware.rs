// SPDX-License-Identifier: GPL-2.0

//! Dead firmware, and resets. No group that is only caught in one is blamed.

use cause_tests::*;
use guest_faults::raw::{rebind, Batch, Cast, Reset};
use guest_model::{self as model, power, Mishap};
use guest_support::{debugfs, module};

/// Lets `mishaps` befall a busy GPU, and returns the report, in which the busy queue is a victim.
#[track_caller]
fn told(mishaps: impl FnOnce(u8) -> Vec<Mishap>, event: &str) -> Told {
    let mut log = watch("");
    let mut busy = Named::new(Cast::ALONE);
    let slot = busy.scene.keep_busy();
    Reset::after(&mishaps(slot)).provoke();
    assert_ne!(busy.scene.errors(), [0]);
    let told = Told::once(&mut log, event);
    told.assert_victims(&[busy.culprit()]);
    told
}

#[test]
fn a_firmware_that_fails_is_the_root() {
    let told_of = |mishap: fn(u8) -> Mishap, cause: &str| {
        let told = told(|slot| vec![mishap(slot)], "reset");
        told.assert_root("stalled", "firmware", FIRMWARE);
        told.assert_says("cause:", &[cause, "the GPU was reset, and works again"]);
    };
    told_of(|_| Mishap::Silence, "stopped answering");
    told_of(Mishap::SilentSlot, "stopped answering for slot ");
    told_of(|_| Mishap::Crash(0x2a), "fatal error 0x2a");
}

#[test]
fn a_job_that_times_out_because_the_firmware_is_dead_is_a_victim() {
    let mut log = watch("");
    let mut busy = Named::new(Cast::ALONE);
    busy.scene.keep_busy();
    model::strike(Mishap::Crash(7));
    // The files show it long before Panthor notices.
    Told::now("firmware").assert_root("stalled", "firmware", FIRMWARE);

    let told = Told::once(&mut log, "reset");
    assert!(log.0.text().contains("job timeout"));
    told.assert_root("stalled", "firmware", FIRMWARE);
    told.assert_victims(&[busy.culprit()]);
}

#[test]
fn a_fault_in_the_firmwares_address_space_blames_no_program() {
    let address = 0x0dea_d000;
    let told = told(|_| vec![Mishap::FirmwarePageFault(address)], "fault");
    told.assert_root("writer-faulted", "page-fault", FIRMWARE);
    let cause = format!("read of {} by the firmware", hex(address));
    told.assert_says("cause:", &[&cause]);
}

#[test]
fn a_fault_of_the_whole_gpu_reveals_no_physical_address() {
    let mut log = watch("");
    let _awake = power::keep_awake();
    let (status, address) = (0x80, 0x4321_0000);
    model::strike(Mishap::GpuFault { status, address });

    let told = Told::once(&mut log, "fault");
    told.assert_root("writer-faulted", "gpu-fault", FIRMWARE);
    told.assert_says("cause:", &["GPU_BUS_FAULT"]);
    assert!(!kept().contains("43210000"));
}

#[test]
fn a_shader_that_keeps_its_group_from_being_suspended_is_not_called_the_firmwares_fault() {
    let mut log = watch("");
    let _stubborn = model::amend(|it| {
        it.endless_work_blocks_suspend = true;
    });
    let mut named = Named::new(Cast::default());
    named.scene.endless(Batch::default());
    Told::once(&mut log, "group-timeout").assert_root("stalled", "shader", &named.culprit());
}

#[test]
fn a_reset_that_all_groups_survive_has_no_victim() {
    let mut log = watch("");
    let mut busy = Named::new(Cast::ALONE);
    busy.scene.keep_busy();
    model::force_reset();

    let told = Told::once(&mut log, "reset");
    told.assert_root("stalled", "firmware", FIRMWARE);
    told.assert_victims(&[]);
    model::release_stalls();
    assert_eq!(busy.scene.errors(), [0]);
    let report = debugfs::read("report");
    assert!(report.contains("idle: "), "{report}");
}

#[test]
fn a_program_that_is_ended_for_a_fault_which_a_reset_has_wiped_is_a_victim() {
    let mut log = watch("");
    let mut busy = Named::new(Cast::ALONE);
    model::strike(Mishap::WipedPageFault(busy.scene.keep_busy()));
    assert_ne!(busy.scene.errors(), [0]);

    let told = Told::once(&mut log, "fault");
    told.assert_root("stalled", "firmware", FIRMWARE);
    told.assert_victims(&[busy.culprit()]);
}

#[test]
fn a_gpu_that_does_not_boot_again_is_called_lost() {
    let told = told(|_| vec![Mishap::FailNextBoot, Mishap::Silence], "reset");
    told.assert_root("stalled", "firmware", FIRMWARE);
    told.assert_says("cause:", &["the GPU is lost"]);

    let mut log = watch("");
    module::reload("");
    log.0.wait_for("is dead: its reset failed");
    module::unload();
    rebind();
}
