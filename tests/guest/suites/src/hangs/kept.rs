// SPDX-License-Identifier: GPL-2.0

//! The report that devcoredump keeps, and `csf-sync` on the machine itself.

use super::diagnosis::*;
use guest_support::csf_sync::{explain, NOT_STUCK, STUCK};
use guest_support::debugfs::{self};
use guest_support::hang::KcpuHang;
use guest_support::kmsg::KernelLog;
use guest_support::model::Client;
use guest_support::report::{kept, KEPT};
use guest_support::{assert_holds, module, shell, wait_until};
use std::fs;

fn trigger(report: &str) -> &str {
    let mut lines = report.lines();
    lines.find(|line| line.starts_with("trigger: ")).unwrap()
}

#[test]
fn the_log_names_a_report_that_starts_with_version_kernel_gpu_and_time() {
    let mut log = KernelLog::with_timeout(100);
    let now = || shell("date -u +%Y-%m-%dT%H:%M:%SZ").trim().to_owned();
    let before = now();
    KcpuHang::timed_out();
    let (logged, kept) = time_out(&mut log);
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
    let mut log = KernelLog::with_timeout(100);

    let first = KcpuHang::timed_out();
    let report = kept();
    assert_holds(trigger(&report), &[&first.queue.name()]);

    let second = KcpuHang::timed_out();
    log.wait_for(&format!(": {} of ", second.queue.name()));
    // The report would have been handed over long before this.
    std::thread::sleep(std::time::Duration::from_millis(500));
    assert_eq!(kept(), report);

    fs::write(KEPT, "1").unwrap();
    wait_until("the report to go", || !fs::exists(KEPT).unwrap());
    let third = KcpuHang::timed_out();
    assert_holds(trigger(&kept()), &[&third.queue.name()]);
}

/// Says what the service says once it has a copy.
fn say_saved() {
    fs::write("/sys/class/misc/mali0/report_saved", "1").unwrap();
}

fn wait_until_kept(hang: &KcpuHang) {
    let name = format!("{} of ", hang.queue.name());
    wait_until(&name, || trigger(&kept()).contains(&name));
}

#[test]
fn a_saver_gets_each_report_of_a_burst_in_turn() {
    debugfs::set_timeout_ms(100);
    say_saved();
    let mut burst = Vec::new();
    let has_path = [(); 6].map(|()| {
        let mut log = KernelLog::from_now();
        burst.push(KcpuHang::timed_out());
        wait_until_kept(&burst[0]);
        time_out(&mut log).0.contains(KEPT)
    });
    assert_eq!(has_path, [true, true, true, true, true, false]);
    for hang in &burst[1..5] {
        say_saved();
        wait_until_kept(hang);
    }
}

#[test]
fn a_saver_that_falls_silent_costs_no_report_that_it_was_handed() {
    debugfs::set_timeout_ms(100);
    say_saved();

    let first = KcpuHang::timed_out();
    wait_until_kept(&first);
    let _second = KcpuHang::timed_out();
    // The module's patience is 20 seconds.
    std::thread::sleep(std::time::Duration::from_secs(24));
    assert_holds(trigger(&kept()), &[&first.queue.name()]);

    fs::write(KEPT, "1").unwrap();
    wait_until("the report to go", || !fs::exists(KEPT).unwrap());
    let third = KcpuHang::timed_out();
    assert_holds(trigger(&kept()), &[&third.queue.name()]);
}

#[test]
fn explain_reads_the_live_state_the_files_and_dmesg() {
    let mut log = on_hold();
    let (status, text) = explain(&[]);
    assert_eq!(status, NOT_STUCK, "{text}");

    let hang = KcpuHang::start();
    let headline = format!("verdict:no-writer {} of ", hang.queue.name());
    let context = hang.files();
    let files = ["csf_sync", "csf_sync_why"].map(|file| debugfs::path(&context.file(file)));
    let files = files.each_ref().map(|path| path.to_str().unwrap());
    for arguments in [&[], &files[..1], &files[1..]] {
        let (status, text) = explain(arguments);
        assert!(status == STUCK && text.contains(&headline), "{text}");
    }

    time_out(&mut log);
    drop(hang);
    module::unload();
    let text = shell("dmesg | csf-sync explain; [ $? = 1 ]");
    assert_holds(&text, &["timeout report\n", &headline]);
}
