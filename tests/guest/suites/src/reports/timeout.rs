// SPDX-License-Identifier: GPL-2.0

//! The report comes when it should, and shows what was true then.

use gpu_stream::Width::Bits32;
use gpu_stream::{opcode, Assembler, Directive};
use guest_support::debugfs::DEFAULT_TIMEOUT_MS;
use guest_support::gpu::{code, wait_for_timeout, Program};
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, power, Code, Start};
use guest_support::report::END;
use guest_support::{shell, PATIENCE};
use std::thread::sleep;
use std::time::Duration;

/// Nothing refreshes the status words of a busy group, until Panthor ends it.
#[test]
fn siblings_of_an_endless_job_are_its_victims() {
    let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let (group, [barrier]) = (program.client.group(3), program.client.objects(Bits32));
    let job = group.submit(2, code().directive(Directive::Stall).add_now(&barrier, 1));
    model::wait_for_stall(2);
    for queue in [0, 1] {
        group.start(queue, code().wait_above(&barrier, 0));
    }
    let name = program.name(&group);
    wait_for_timeout(&job.unwrap());
    // A program does not wait for the watcher's next survey before it cleans up.
    sleep(Duration::from_millis(10));
    drop(group);

    let report = log.only_report();
    report.assert_verdict(&format!("stalled {name}-2 "));
    for queue in [0, 1] {
        report.assert_holds(&format!("queue:{name}-{queue} exec:S cmd:SYNC_WAIT"));
        report.assert_holds(&format!("chain: {name}-{queue} -> {name}-2\n"));
    }
    assert!(!report.0.contains("error word"), "{}", report.0);
}

#[test]
fn wait_that_is_reached_at_the_last_moment_is_the_one_shown() {
    let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let (group, [first, last]) = (program.client.group(1), program.client.objects(Bits32));
    let job = group.submit(0, code().wait_above(&first, 0).wait_above(&last, 0));
    // The last snapshot has been kept by now.
    sleep(Duration::from_millis(4_700));
    program.client.signal(&first, 1);
    model::wait_until_blocked_on(last.address());
    wait_for_timeout(&job.unwrap());

    let report = log.only_report();
    report.assert_verdict(&format!("no-writer {}-0 ", program.name(&group)));
    report.assert_holds(&format!("for: 32-bit object {:#018x} ", last.address()));
}

/// Panthor finds no slot for a group whose wait it sees met after its last tick.
#[test]
fn wake_up_that_panthor_loses_is_explained() {
    /// With this scope, the firmware tells Panthor nothing. It then looks at the waits only as the
    /// GPU falls asleep, which makes certain an order that otherwise comes about by chance.
    const QUIETLY: u32 = 2 << 1;

    let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let (client, [call, answer]) = (&program.client, program.client.objects(Bits32));
    let (awake, waiter) = (power::keep_awake(), client.group(1));
    let job = waiter.submit(0, code().wait_above(&call, 0).set_now(&answer, 1));
    let mut others = Vec::new();
    while model::wait_until_blocked_on(call.address()).slot.is_some() {
        let other = client.group(1);
        let job = other.start(0, code().move32(0, 1));
        job.wait(PATIENCE).unwrap();
        others.push(other);
    }

    let (writer, mut calling) = (client.group(1), code());
    let (object, value) = (Assembler::ADDRESS, Assembler::VALUE);
    calling.operands(call.address(), 1);
    calling.fields(opcode::SYNC_SET32, 0, object, value, QUIETLY);
    writer.start(0, calling.wait_above(&answer, 0));
    model::wait_until_blocked_on(answer.address());
    drop(awake);
    wait_for_timeout(&job.unwrap());

    let report = log.only_report();
    report.assert_verdict(&format!("satisfied {}-0 ", program.name(&waiter)));
    report.assert_holds(&format!("victim:{}-0 ", program.name(&writer)));
}

#[test]
fn system_suspend_is_no_stall() {
    let mut log = KernelLog::with_timeout(1_000);
    let program = Program::open();
    let (group, [gate]) = (program.client.group(1), program.client.objects(Bits32));
    group.start(0, code().wait_above(&gate, 0));
    // The kernel's test mode stays for 2 s with its programs frozen.
    shell("echo 2 >/sys/module/suspend/parameters/pm_test_delay");
    shell("cd /sys/power && echo freezer >pm_test && echo freeze >state");

    let text = log.wait_for(END);
    let (asleep, _) = text.split_once("PM: suspend exit").expect(text);
    assert!(!asleep.contains("timeout report"), "{text}");
}
