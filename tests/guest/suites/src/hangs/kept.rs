// SPDX-License-Identifier: GPL-2.0

//! The report that devcoredump keeps, and `csf-sync` on the machine itself.

use crate::kcpu::Blocked;
use crate::scene::*;
use guest_model::Client;
use guest_support::debugfs::{self, Context};
use guest_support::kmsg::KernelLog;
use guest_support::{module, shell, wait_until};
use std::fs;

fn scene() -> Scene {
    let scene = Scene::new();
    debugfs::write("fence_signal_timeout_ms", 100);
    scene
}

fn trigger(report: &str) -> &str {
    let mut lines = report.lines();
    lines.find(|line| line.starts_with("trigger: ")).unwrap()
}

#[test]
fn the_log_names_a_report_that_starts_with_version_kernel_gpu_and_time() {
    let mut scene = scene();
    let now = || shell("date -u +%Y-%m-%dT%H:%M:%SZ").trim().to_owned();
    let before = now();
    Blocked::new().time_out();
    let (logged, kept) = scene.time_out();
    assert_holds(&logged, &[&format!("full report: {KEPT}\n")]);

    let lines: Vec<_> = kept.lines().collect();
    let gpu = Client::open().vm.device().gpu_id();
    assert_eq!(lines[0], "mali_csf_sync full report v1");
    assert_eq!(lines[1], format!("kernel: {}", shell("uname -r").trim()));
    assert_eq!(lines[2], format!("gpu: {gpu:#010x} (architecture 10)"));
    let time = lines[3]
        .strip_prefix("time: ")
        .unwrap()
        .split(',')
        .next()
        .unwrap();
    assert!((before..=now()).contains(&time.to_owned()), "{time}");
    assert_eq!(explain(&[KEPT]).0, STUCK);
    println!("{kept}");
}

#[test]
fn the_first_failure_is_kept_until_it_is_dismissed() {
    let mut scene = scene();
    let [first, second, third] = [(); 3].map(|()| Blocked::new());
    first.time_out();
    let report = kept();
    assert_holds(trigger(&report), &[&first.queue.name()]);

    second.time_out();
    scene
        .log
        .wait_for(&format!(": {} of ", second.queue.name()));
    // The report would have been handed over long before this.
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_eq!(kept(), report);

    fs::write(KEPT, "1").unwrap();
    wait_until("the report to go", || !fs::exists(KEPT).unwrap());
    third.time_out();
    assert_holds(trigger(&kept()), &[&third.queue.name()]);
}

/// Says what the service says once it has a copy.
fn say_saved() {
    fs::write("/sys/class/misc/mali0/report_saved", "1").unwrap();
}

fn wait_until_kept(blocked: &Blocked) {
    let name = format!("{} of ", blocked.queue.name());
    wait_until(&name, || trigger(&kept()).contains(&name));
}

#[test]
fn a_saver_gets_each_report_of_a_burst_in_turn() {
    let mut scene = scene();
    say_saved();
    let burst = [(); 6].map(|()| Blocked::new());
    let has_path = burst.each_ref().map(|blocked| {
        scene.log = KernelLog::from_now();
        blocked.time_out();
        wait_until_kept(&burst[0]);
        scene.time_out().0.contains(KEPT)
    });
    assert_eq!(has_path, [true, true, true, true, true, false]);
    for blocked in &burst[1..5] {
        say_saved();
        wait_until_kept(blocked);
    }
}

#[test]
fn a_saver_that_falls_silent_costs_no_report_that_it_was_handed() {
    let _scene = scene();
    say_saved();
    let [first, second, third] = [(); 3].map(|()| Blocked::new());
    first.time_out();
    wait_until_kept(&first);
    second.time_out();
    // The module's patience is 20 seconds.
    std::thread::sleep(std::time::Duration::from_secs(24));
    assert_holds(trigger(&kept()), &[&first.queue.name()]);

    fs::write(KEPT, "1").unwrap();
    wait_until("the report to go", || !fs::exists(KEPT).unwrap());
    third.time_out();
    assert_holds(trigger(&kept()), &[&third.queue.name()]);
}

#[test]
fn explain_reads_the_live_state_the_files_and_dmesg() {
    let mut scene = scene();
    shell("dmesg -c");
    let (status, text) = explain(&[]);
    assert_eq!(status, NOT_STUCK, "{text}");

    let blocked = Blocked::new();
    let headline = format!("verdict:no-writer {} of ", blocked.queue.name());
    let context = Context::own(blocked.context.id());
    let files = ["csf_sync", "csf_sync_why"].map(|file| debugfs::path(&context.file(file)));
    let files = files.each_ref().map(|path| path.to_str().unwrap());
    for arguments in [&[], &files[..1], &files[1..]] {
        let (status, text) = explain(arguments);
        assert!(status == STUCK && text.contains(&headline), "{text}");
    }

    blocked.time_out();
    scene.time_out();
    drop(blocked);
    module::unload();
    let text = shell("dmesg | csf-sync explain; [ $? = 1 ]");
    assert_holds(&text, &["timeout report\n", &headline]);
    module::load("");
}
