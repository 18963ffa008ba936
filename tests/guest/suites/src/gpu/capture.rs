// SPDX-License-Identifier: GPL-2.0

//! What reaches the kernel log with nobody reading a file, and what the watching costs.

use gpu_stream::Width::Bits32;
use gpu_stream::{Directive, Stop};
use guest_support::assert_holds;
use guest_support::debugfs::DEFAULT_TIMEOUT_MS;
use guest_support::dump::Dump;
use guest_support::gpu::{code, open, Power};
use guest_support::hang::GpuHang;
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, power, Code, Start};
use guest_support::report::{BEGINNING, END};
use guest_support::truth::assert_blocked_as;
use guest_support::{debugfs, shell, wait_until, PATIENCE};
use std::thread::sleep;
use std::time::{Duration, Instant};

#[test]
fn job_that_panthor_times_out_leaves_its_wait() {
    for power in Power::ALL {
        let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
        let (client, context) = open();
        let hang = GpuHang::new(&client);
        let state = power.during(hang.id, |state| {
            log.wait_for(END);
            state
        });
        assert!(hang.group.state().unwrap().timed_out);

        sleep(Duration::from_secs(1));
        let text = log.text();
        assert_blocked_as(&Dump::from_log(text).lines(), &state, 0);
        let banner = format!("group-timeout in context {}_{}", context.pid, context.id);
        assert_holds(text, &[&banner, "verdict:no-writer"]);
        assert_eq!(text.matches(BEGINNING).count(), 1, "{text}");
    }
}

#[test]
fn job_that_takes_four_and_a_half_seconds_leaves_nothing() {
    // An attempt counts only if the host let the test release the job before Panthor's timeout.
    wait_until("a job to finish in time", || {
        let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
        let (client, _) = open();
        let group = client.group(1);
        let job = group.start(0, code().directive(Directive::Stall));
        sleep(Duration::from_millis(4500));
        let was_running = job.status().unwrap() == 0;
        model::release_stalls();
        if !was_running || job.wait(PATIENCE).is_err() {
            return false;
        }
        sleep(Duration::from_millis(1500));
        assert!(!log.text().contains("mali_csf_sync"), "{}", log.text());
        true
    });
}

#[test]
fn stall_is_reported_once_after_the_timeout() {
    let mut log = KernelLog::with_timeout(1000);
    let (client, _) = open();
    let (group, [object]) = (client.group(1), client.objects(Bits32));
    let start = Instant::now();
    let job = group.submit(0, code().directive(Directive::Stall).set_now(&object, 1));
    log.wait_for(END);
    assert!(start.elapsed() >= Duration::from_millis(1000));
    assert_eq!(model::groups()[0].queues[0].stop, Stop::Paused(None));

    sleep(Duration::from_millis(1500));
    model::release_stalls();
    job.unwrap().wait(PATIENCE).unwrap();
    let text = log.text();
    assert_holds(text, &["no-progress", "verdict:stalled"]);
    assert_eq!(
        Dump::from_log(text).lines()[0].object,
        Some(object.address())
    );
    assert_eq!(text.matches(BEGINNING).count(), 1, "{text}");
}

#[test]
fn sleeping_hang_is_reported_once_enabled_with_no_register_access() {
    let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
    debugfs::write("fence_signal_timeout_enable", 0);
    debugfs::set_timeout_ms(300);
    let (client, _) = open();
    let hang = GpuHang::new(&client);
    let (state, before) = Power::Asleep.during(hang.id, |state| (state, model::counters()));
    sleep(Duration::from_secs(1));
    assert!(!log.text().contains(BEGINNING));

    debugfs::write("fence_signal_timeout_enable", 1);
    assert_blocked_as(&Dump::from_log(log.wait_for(END)).lines(), &state, 0);
    assert_eq!(model::counters(), before);
    hang.release(&client);
}

#[test]
fn queue_that_keeps_finishing_jobs_is_not_reported() {
    let mut log = KernelLog::with_timeout(1500);
    let (client, _) = open();
    let (group, [step]) = (client.group(1), client.objects(Bits32));
    let submit = |number| group.start(0, code().wait_above(&step, number));
    for (job, number) in Vec::from_iter((0..15).map(submit)).iter().zip(1..) {
        sleep(Duration::from_millis(200));
        client.signal(&step, number);
        job.wait(PATIENCE).unwrap();
    }
    assert!(!log.text().contains(BEGINNING), "{}", log.text());
}

/// Returns the trace of the module's work items and timers during `action`.
fn wakeups(action: impl FnOnce()) -> String {
    let trace = |command| shell(&format!("cd /sys/kernel/tracing && {command}"));
    trace("echo >trace && echo workqueue_queue_work timer_expire_entry hrtimer_expire_entry >set_event");
    action();
    let text = trace("echo >set_event && cat trace");
    let ours = text.lines().filter(|line| line.contains("mali_csf"));
    ours.flat_map(|line| [line, "\n"]).collect()
}

#[test]
fn idle_gpu_causes_no_wakeups() {
    let (client, _) = open();
    let mut hang = None;
    let busy = wakeups(|| {
        let hang = hang.insert(GpuHang::new(&client));
        sleep(Duration::from_secs(1));
        hang.release(&client);
    });
    assert_ne!(busy, "", "the trace does not show the module's work");

    // The client and its group stay.
    power::wait_until_asleep();
    sleep(Duration::from_secs(1));
    assert_eq!(wakeups(|| sleep(Duration::from_secs(3))), "");
}
