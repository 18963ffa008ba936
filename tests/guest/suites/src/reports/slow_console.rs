// SPDX-License-Identifier: GPL-2.0

//! The scheduler takes a job off its list while Panthor logs the timeout, which a slow console
//! draws out. The delay is a busy loop, so this guest's clock must not count instructions.

use gpu_stream::Assembler;
use gpu_stream::Width::Bits32;
use guest_model::{self as model, power, Code};
use hang_tests::{wait_for_timeout, Log, Program, DEFAULT_TIMEOUT_MS, END};
use std::fs;
use std::thread::sleep;
use std::time::Duration;

#[test]
fn job_is_seen_while_it_is_being_timed_out() {
    const DELAY: &str = "/proc/sys/kernel/printk_delay";

    let mut log = Log::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let (group, [gate]) = (program.client.group(1), program.client.objects(Bits32));
    let job = group
        .submit(0, Assembler::new().wait_above(&gate, 0))
        .unwrap();
    model::wait_until_blocked_on(gate.address());
    power::wait_until_asleep();

    fs::write(DELAY, "600").unwrap();
    let mut is_always_listed = true;
    while !log.0.text().contains("job timeout") {
        is_always_listed &= program.csf_sync().contains("exec:S cmd:SYNC_WAIT");
        sleep(Duration::from_millis(50));
    }
    fs::write(DELAY, "0").unwrap();

    wait_for_timeout(&job);
    // The report's first line may have been delayed too.
    log.0.wait_for(END);
    let report = log.only_report();
    report.assert_verdict(&format!("no-writer {}-0 ", program.name(&group)));
    assert!(is_always_listed);
}
