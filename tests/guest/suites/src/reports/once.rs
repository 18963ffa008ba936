// SPDX-License-Identifier: GPL-2.0

//! However hangs fall in time, each has one report, about nothing else.

use gpu_stream::Width::Bits32;
use gpu_stream::{Assembler, Directive};
use guest_model::{self as model, Code};
use guest_support::{debugfs, PATIENCE};
use guest_vulkan::{Barrier, Device, Error, Load, Stage, Wait, Work};
use hang_tests::{wait_for_timeout, Log, Program, DEFAULT_TIMEOUT_MS, END};
use panthor_client::{Group, Job};
use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

fn code() -> Assembler {
    Assembler::new()
}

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
struct Hang {
    headline: String,
    names: BTreeSet<String>,
    /// While they exist, no other hang gets their names.
    _groups: [Group; 3],
}

impl Shape {
    /// Blocks some queues, then others after `lag`, and waits until Panthor has ended them.
    fn run(self, program: &Program, bystander: &Program, lag: Duration) -> Hang {
        let (client, [a, b]) = (&program.client, program.client.objects(Bits32));
        let groups = [client.group(2), client.group(1), bystander.client.group(1)];
        let [first, second, stranger] = &groups;
        let mut names = BTreeSet::from([program.name(first), program.name(second)]);

        let early = first.submit(0, code().wait_above(&a, 0).set_now(&b, 1));
        let early = early.unwrap();
        sleep(lag);
        let (late, headline) = match self {
            Self::Victims => {
                first.submit(1, code().wait_above(&b, 0)).unwrap();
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
        let late = second.submit(0, &late).unwrap();
        [early, late].iter().for_each(wait_for_timeout);
        Hang {
            headline,
            names,
            _groups: groups,
        }
    }
}

/// Starts nine hangs across one period of the watcher. Another `round` gives each another moment.
fn sweep(timeout_ms: u32, round: usize) {
    const SHAPES: [Shape; 3] = [Shape::Victims, Shape::Cycle, Shape::EndlessWriter];
    const LAGS_MS: [usize; 3] = [20, 140, 300];
    const STEP_MS: usize = 32;

    let mut log = Log::with_timeout(timeout_ms);
    let (program, bystander) = (&Program::open(), &Program::open());
    let hangs = thread::scope(|scope| {
        let start = |number: usize| {
            sleep(ms(STEP_MS));
            let kind = number + 4 * round;
            let (shape, lag) = (SHAPES[kind % 3], ms(LAGS_MS[kind / 3 % 3]));
            scope.spawn(move || shape.run(program, bystander, lag))
        };
        let threads = Vec::from_iter((0..9).map(start));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    });

    let reports = log.reports();
    let text = log.0.text();
    assert_eq!(reports.len(), hangs.len(), "at {timeout_ms} ms:\n{text}");
    for hang in &hangs {
        let names = BTreeSet::from_iter(hang.names.iter().map(String::as_str));
        let report = reports.iter().find(|report| report.groups() == names);
        let report = report.unwrap_or_else(|| panic!("no report on just {names:?} in\n{text}"));
        report.assert_verdict(&hang.headline);
    }
    // An eleventh would only have been counted.
    drop(hangs);
    guest_support::module::unload();
    assert!(!log.0.text().contains(" timeout reports"));
    guest_support::module::load("");
}

#[test]
fn stalls_across_a_period() {
    sweep(700, 0);
    sweep(700, 1);
}

#[test]
fn panthors_timeouts_across_a_period() {
    sweep(DEFAULT_TIMEOUT_MS, 0);
    sweep(DEFAULT_TIMEOUT_MS, 2);
}

/// A stall is noticed up to 0.5 s late, and Panthor's timer expires up to 0.3 s late.
#[test]
fn both_timeouts_together_across_a_period() {
    sweep(4_700, 0);
    sweep(4_900, 1);
}

const SERIES: usize = 24;

/// Runs `hang` in a thread of its own every 1.25 s, and returns what each gave.
fn series<T: Send>(log: &mut Log, hang: impl Fn() -> T + Sync) -> Vec<T> {
    let beginning = Instant::now();
    thread::scope(|scope| {
        let start = |number| {
            sleep(ms(1_250 * number).saturating_sub(beginning.elapsed()));
            // The kernel's buffer does not hold them all.
            log.0.text();
            scope.spawn(&hang)
        };
        let threads = Vec::from_iter((0..SERIES).map(start));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    })
}

#[test]
fn series_of_hangs_in_one_client() {
    let mut log = Log::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let groups = series(&mut log, || {
        let (group, [event, barrier]) = (program.client.group(3), program.client.objects(Bits32));
        let submit = |(queue, awaited)| -> Job {
            let mut job = code();
            job.wait_above(awaited, 0);
            for _ in 0..30 {
                job.add_now(&barrier, 1);
            }
            group.submit(queue, &job).unwrap()
        };
        let jobs = [(2, &event), (0, &barrier), (1, &barrier)].map(submit);
        jobs.iter().for_each(wait_for_timeout);
        group
    });

    let reports = log.reports();
    assert_eq!(reports.len(), SERIES, "{}", log.0.text());
    for (report, group) in reports.iter().zip(&groups) {
        let name = program.name(group);
        report.assert_verdict(&format!("no-writer {name}-2 "));
        assert_eq!(report.groups(), BTreeSet::from([&*name]), "{}", report.0);
    }
}

#[test]
fn series_of_vulkan_hangs() {
    let mut log = Log::with_timeout(DEFAULT_TIMEOUT_MS);
    series(&mut log, || {
        let device = Device::open().unwrap();
        let load = Load::dispatches(30).barriers(Barrier::AllStages);
        let wait = Wait::Original(Stage::HOST | Stage::COMPUTE_SHADER);
        let work = Work::behind_event(&device, wait, &[load]).unwrap();
        work.submit().unwrap();
        assert_eq!(device.wait_idle(), Err(Error::ERROR_DEVICE_LOST));
    });

    let reports = log.reports();
    let roots = BTreeSet::from_iter(reports.iter().map(|report| {
        let [group] = Vec::from_iter(report.groups())[..] else {
            panic!("{}", report.0);
        };
        report.assert_verdict(&format!("no-writer {group}-2 "));
        group
    }));
    assert_eq!((reports.len(), roots.len()), (SERIES, SERIES));
}

/// The second job is another hang, though the first is still there, and lacks the same value.
#[test]
fn mistake_that_is_made_again_is_reported_again() {
    let mut log = Log::with_timeout(DEFAULT_TIMEOUT_MS);
    let program = Program::open();
    let [event] = program.client.objects(Bits32);
    let groups = [(); 2].map(|()| {
        let group = program.client.group(1);
        wait_for_timeout(&group.submit(0, code().wait_above(&event, 0)).unwrap());
        sleep(ms(500));
        group
    });

    let reports = log.reports();
    assert_eq!(reports.len(), 2, "{}", log.0.text());
    for (report, group) in reports.iter().zip(&groups) {
        let name = program.name(group);
        report.assert_verdict(&format!("no-writer {name}-0 "));
        assert_eq!(report.groups(), BTreeSet::from([&*name]), "{}", report.0);
    }
}

#[test]
fn new_cause_is_reported_and_a_late_victim_is_not() {
    let mut log = Log::with_timeout(300);
    let program = Program::open();
    let ([event, result], client) = (program.client.objects(Bits32), &program.client);
    let (root, victim) = (client.group(1), client.group(1));
    let mut job = code();
    job.directive(Directive::Stall).wait_above(&event, 0);
    let job = root.submit(0, job.set_now(&result, 1)).unwrap();
    log.0.wait_for(END);
    victim.submit(0, code().wait_above(&result, 0)).unwrap();
    sleep(ms(1_000));
    log.only_report();

    model::release_stalls();
    wait_for_timeout(&job);
    let reports = log.reports();
    assert_eq!(reports.len(), 2, "{}", log.0.text());
    reports[1].assert_verdict(&format!("no-writer {}-0 ", program.name(&root)));
}

#[test]
fn job_behind_an_overdue_fence_adds_no_report() {
    let mut log = Log::with_timeout(300);
    debugfs::write("fence_signal_timeout_fail", 0);
    let program = Program::open();
    let context = kbase::Context::new().unwrap();
    let (memory, queue) = (context.event_memory(1).unwrap(), context.queue().unwrap());
    queue.cqs_wait(memory.object32(0), 0).unwrap();
    let (group, fence) = (program.client.group(1), queue.fence_signal().unwrap());
    let job = group.submit_after(0, code().move32(0, 1), &[fence.as_fd()]);

    sleep(ms(1_000));
    log.only_report().assert_holds("fence-overdue");
    drop(queue);
    job.unwrap().wait(PATIENCE).unwrap();
}
