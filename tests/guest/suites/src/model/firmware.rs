// SPDX-License-Identifier: GPL-2.0

//! Dead firmware, resets, and faults of the whole GPU.

use guest_faults::raw::{rebind, Cast, Reset, Scene};
use guest_model::{self as model, power, Mishap};
use guest_support::kmsg::KernelLog;
use libc::ETIMEDOUT;
use panthor_client::Device;

fn busy() -> (Scene, u8) {
    let mut scene = Scene::new(Cast::ALONE);
    let slot = scene.keep_busy();
    (scene, slot)
}

#[track_caller]
fn assert_caught_in_the_reset(scene: &Scene) {
    assert_eq!(scene.errors(), [ETIMEDOUT]);
    let state = scene.group.state().unwrap();
    assert!(state.timed_out && state.innocent, "{state:?}");
}

#[track_caller]
fn assert_gpu_works() {
    let (scene, _) = busy();
    model::release_stalls();
    assert_eq!(scene.errors(), [0]);
}

#[test]
fn dead_firmware_takes_healthy_groups_with_it() {
    for mishap in [Mishap::Silence, Mishap::Crash(0x4e)] {
        let ((scene, slot), mut log) = (busy(), KernelLog::from_now());
        Reset::after(&[mishap]).provoke();
        assert_caught_in_the_reset(&scene);
        log.wait_for(&format!("CSG {slot} update request timedout"));
        log.wait_for("CSG suspend failed");
        assert_gpu_works();
    }
}

#[test]
fn groups_on_other_slots_survive_a_silent_one() {
    let ((scene, slot), (survivor, _)) = (busy(), busy());
    Reset::after(&[Mishap::SilentSlot(slot)]).provoke();
    assert_caught_in_the_reset(&scene);
    model::release_stalls();
    assert_eq!(survivor.errors(), [0]);
}

#[test]
fn page_fault_of_the_firmware_leads_to_a_reset() {
    let ((scene, _), mut log) = (busy(), KernelLog::from_now());
    Reset::after(&[Mishap::FirmwarePageFault(0x0300_0040)]).wait();
    log.wait_for("Unhandled Page fault in AS0 at VA 0x0000000003000040");
    assert_eq!(scene.incidents.page_fault().culprit, None);
    assert_caught_in_the_reset(&scene);
    assert_gpu_works();
}

#[test]
fn failed_boot_unplugs_the_gpu_until_it_is_bound_again() {
    let ((scene, _), mut log) = (busy(), KernelLog::from_now());
    Reset::after(&[Mishap::FailNextBoot, Mishap::Silence]).provoke();
    log.wait_for("Failed to boot MCU (status=fatal)");
    log.wait_for("making device unusable");
    assert_eq!(scene.errors(), [ETIMEDOUT]);
    assert!(Device::open().is_err());
    drop(scene);
    rebind();
    assert_gpu_works();
}

#[test]
fn gpu_fault_is_only_logged() {
    let ((scene, _), mut log) = (busy(), KernelLog::from_now());
    let (_awake, resets) = (power::keep_awake(), model::counters().resets);
    model::strike(Mishap::GpuFault {
        status: 0x380,
        address: 0x12_3456_7000,
    });
    log.wait_for("GPU Fault 0x00000380 (GPU_BUS_FAULT) at 0x0000001234567000");
    model::release_stalls();
    assert_eq!(
        (scene.errors(), model::counters().resets),
        (vec![0], resets)
    );
}
