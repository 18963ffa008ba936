// SPDX-License-Identifier: GPL-2.0

//! Each hang has one report, about nothing else.

use gpu_stream::Directive;
use gpu_stream::Width::Bits32;
use guest_support::debugfs::DEFAULT_TIMEOUT_MS;
use guest_support::gpu::{code, wait_for_timeout, Program};
use guest_support::hang::KcpuHang;
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, Code, Start};
use guest_support::report::END;
use guest_support::{debugfs, module, PATIENCE};
use panthor_client::Group;
use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::thread::{self, sleep};
use std::time::Duration;

fn ms(milliseconds: usize) -> Duration {
    Duration::from_millis(milliseconds as u64)
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    /// A wait for nobody, and later a sibling, another group and another context behind it.
    Victims,
    /// One group, and later another, wait for each other.
    Cycle,
    /// A waiter, and later its writer, which never ends.
    EndlessWriter,
}

/// A hang that is over, and what must have been said of it.
struct Outcome {
    headline: String,
    names: BTreeSet<String>,
    /// While they exist, no other hang gets their names.
    _groups: [Group; 3],
}

impl Shape {
    /// Blocks some queues, others a little later, and waits until Panthor has ended them.
    fn run(self, program: &Program, bystander: &Program) -> Outcome {
        let (client, [a, b]) = (&program.client, program.client.objects(Bits32));
        let groups = [client.group(2), client.group(1), bystander.client.group(1)];
        let [first, second, stranger] = &groups;
        let mut names = BTreeSet::from([program.name(first), program.name(second)]);

        let early = first.submit(0, code().wait_above(&a, 0).set_now(&b, 1));
        let early = early.unwrap();
        sleep(ms(140));
        let (late, headline) = match self {
            Self::Victims => {
                first.start(1, code().wait_above(&b, 0));
                let held = stranger.submit_after(0, code().move32(0, 1), &[early.as_fd()]);
                held.unwrap();
                names.insert(bystander.name(stranger));
                let headline = format!("no-writer {}-0 ", program.name(first));
                (code().wait_above(&b, 0).clone(), headline)
            }
            Self::Cycle => {
                let late = code().wait_above(&b, 0).set_now(&a, 1).clone();
                (late, "cycle ".into())
            }
            Self::EndlessWriter => {
                let late = code().directive(Directive::Stall).set_now(&a, 1).clone();
                (late, format!("stalled {}-0 ", program.name(second)))
            }
        };
        let late = second.start(0, &late);
        [early, late].iter().for_each(wait_for_timeout);
        Outcome {
            headline,
            names,
            _groups: groups,
        }
    }
}

/// Starts three hangs of each shape at once, which the limit on reports must admit.
/// The host's tests of the observer vary their timing.
fn each_shape_has_one_report(timeout_ms: u32) {
    let mut log = KernelLog::with_timeout(timeout_ms);
    let (program, bystander) = (&Program::open(), &Program::open());
    let hangs = thread::scope(|scope| {
        let start = |shape: Shape| scope.spawn(move || shape.run(program, bystander));
        let shapes = [Shape::Victims, Shape::Cycle, Shape::EndlessWriter].repeat(3);
        let threads = Vec::from_iter(shapes.into_iter().map(start));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    });

    let reports = log.reports();
    let text = log.text();
    assert_eq!(reports.len(), hangs.len(), "at {timeout_ms} ms:\n{text}");
    for hang in &hangs {
        let names = BTreeSet::from_iter(hang.names.iter().map(String::as_str));
        let report = reports.iter().find(|report| report.groups() == names);
        let report = report.unwrap_or_else(|| panic!("no report on just {names:?} in\n{text}"));
        report.assert_verdict(&hang.headline);
    }
    // A further report might only have been counted, and the count comes at the unload.
    drop(hangs);
    module::unload();
    assert_eq!(log.left_out(), [0; 0]);
}

#[test]
fn a_stall_is_not_reported_again_when_panthor_ends_it() {
    each_shape_has_one_report(700);
}

#[test]
fn panthors_timeout_is_reported() {
    each_shape_has_one_report(DEFAULT_TIMEOUT_MS);
}

/// The second job is another hang, though the first is still there, and lacks the same value.
#[test]
fn mistake_that_is_made_again_is_reported_again() {
    let mut log = KernelLog::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let [event] = program.client.objects(Bits32);
    let groups = [(); 2].map(|()| {
        let group = program.client.group(1);
        wait_for_timeout(&group.start(0, code().wait_above(&event, 0)));
        sleep(ms(500));
        group
    });

    let reports = log.reports();
    assert_eq!(reports.len(), 2, "{}", log.text());
    for (report, group) in reports.iter().zip(&groups) {
        let name = program.name(group);
        report.assert_verdict(&format!("no-writer {name}-0 "));
        assert_eq!(report.groups(), BTreeSet::from([&*name]), "{}", report.0);
    }
}

#[test]
fn new_cause_is_reported_and_a_late_victim_is_not() {
    let mut log = KernelLog::with_timeout(300);
    let program = Program::open();
    let ([event, result], client) = (program.client.objects(Bits32), &program.client);
    let (root, victim) = (client.group(1), client.group(1));
    let mut job = code();
    job.directive(Directive::Stall).wait_above(&event, 0);
    let job = root.start(0, job.set_now(&result, 1));
    log.wait_for(END);
    victim.start(0, code().wait_above(&result, 0));
    sleep(ms(1_000));
    log.only_report();

    model::release_stalls();
    wait_for_timeout(&job);
    let reports = log.reports();
    assert_eq!(reports.len(), 2, "{}", log.text());
    reports[1].assert_verdict(&format!("no-writer {}-0 ", program.name(&root)));
}

#[test]
fn job_behind_an_overdue_fence_adds_no_report() {
    let mut log = KernelLog::with_timeout(300);
    debugfs::write("fence_signal_timeout_fail", 0);
    let program = Program::open();
    let (hang, group) = (KcpuHang::start(), program.client.group(1));
    let job = group.submit_after(0, code().move32(0, 1), &[hang.fence.as_fd()]);

    sleep(ms(1_000));
    log.only_report().assert_holds("fence-overdue");
    drop(hang);
    job.unwrap().wait(PATIENCE).unwrap();
}
