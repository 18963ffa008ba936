// SPDX-License-Identifier: GPL-2.0

//! The scheduler takes a job off its list while Panthor logs the timeout, which a slow console
//! draws out. The delay is a busy loop, so this guest's clock must not count instructions.

use gpu_stream::Assembler;
use gpu_stream::Width::Bits32;
use guest_support::debugfs::DEFAULT_TIMEOUT_MS;
use guest_support::gpu::{wait_for_timeout, Program};
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, power, Code, Start};
use guest_support::report::END;
use std::fs;
use std::thread::sleep;
use std::time::Duration;

#[test]
fn job_is_seen_while_it_is_being_timed_out() {
    const DELAY: &str = "/proc/sys/kernel/printk_delay";

    let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let (group, [gate]) = (program.client.group(1), program.client.objects(Bits32));
    let job = group.start(0, Assembler::new().wait_above(&gate, 0));
    model::wait_until_blocked_on(gate.address());
    power::wait_until_asleep();

    fs::write(DELAY, "600").unwrap();
    let mut is_always_listed = true;
    while !log.text().contains("job timeout") {
        is_always_listed &= program.context.csf_sync().contains("exec:S cmd:SYNC_WAIT");
        sleep(Duration::from_millis(50));
    }
    fs::write(DELAY, "0").unwrap();

    wait_for_timeout(&job);
    // The report's first line may have been delayed too.
    log.wait_for(END);
    let report = log.only_report();
    report.assert_verdict(&format!("no-writer {}-0 ", program.name(&group)));
    assert!(is_always_listed);
}
