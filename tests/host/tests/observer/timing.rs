// SPDX-License-Identifier: GPL-2.0

//! However hangs fall in time, each has one report, about nothing else.

use crate::script::Step::{Busy, Set, Stall, Wait};
use crate::script::*;
use csf_core::observe::survey::Settings;
use csf_core::text::report::Event;
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Shape {
    /// A wait for nobody, and later a sibling, another group and another program behind it.
    Victims,
    /// One group, and later another, wait for each other.
    Cycle,
    /// A waiter, and later its writer, which never ends.
    EndlessWriter,
}

/// What must be said of a hang.
pub(crate) struct Hang {
    /// The start of its root cause.
    pub(crate) headline: String,
    pub(crate) groups: Vec<GroupId>,
}

impl Shape {
    pub(crate) const ALL: [Self; 3] = [Self::Victims, Self::Cycle, Self::EndlessWriter];

    /// Blocks some queues of `program` after `start`, and others `lag` later.
    pub(crate) fn play(
        self,
        world: &mut World,
        [program, bystander]: [usize; 2],
        start: u64,
        lag: u64,
    ) -> Hang {
        let (first, second) = (world.group(program, 2), world.group(program, 1));
        let [a, b] = [A, B].map(|page| page + 64 * first as u64);
        let mut groups = vec![first, second];
        let (late, headline) = match self {
            Self::Victims => {
                groups.push(world.group(bystander, 1));
                (vec![Wait(b)], format!("no-writer {}-0", world.name(first)))
            }
            Self::Cycle => (vec![Wait(b), Set(a)], "cycle ".into()),
            Self::EndlessWriter => (
                vec![Stall, Set(a)],
                format!("stalled {}-0", world.name(second)),
            ),
        };
        let stranger = groups.get(2).copied();
        world.after(start, move |world| {
            let early = world.submit(first, 0, &[Wait(a), Set(b)]);
            world.after(lag, move |world| {
                if let Some(stranger) = stranger {
                    world.submit(first, 1, &[Wait(b)]);
                    world.submit_after(stranger, 0, &[Busy(1)], Some(early));
                }
                world.submit(second, 0, &late);
            });
        });
        Hang { headline, groups }
    }
}

/// Starts nine hangs across one period of the watcher. Another `round` gives each another moment.
fn sweep(timeout_ms: u32, round: u64, latency: u64) {
    let mut machine = Machine::new(timeout_ms);
    machine.latency = latency;
    let programs = ["program", "bystander"].map(|name| machine.world().program(name));
    let hangs = Vec::from_iter((0..9).map(|number| {
        let kind = (number + 4 * round) as usize;
        let (shape, lag) = (Shape::ALL[kind % 3], [20, 140, 300][kind / 3 % 3] * MS);
        shape.play(
            &mut machine.world(),
            programs,
            32 * MS * number + 3 * MS * round,
            lag,
        )
    }));

    let reports = machine.reports();
    let context = format!("at {timeout_ms} ms, round {round}, latency {latency}: {reports:#?}");
    assert_eq!(reports.len(), hangs.len(), "{context}");
    for hang in &hangs {
        let names =
            BTreeSet::from_iter(hang.groups.iter().map(|&group| machine.world().name(group)));
        let report = reports.iter().find(|report| report.groups == names);
        let report = report.unwrap_or_else(|| panic!("no report on just {names:?} {context}"));
        assert!(
            matches!(&*report.roots, [root] if root.starts_with(&hang.headline)),
            "{context}"
        );
    }
}

fn sweeps(timeouts_ms: impl Iterator<Item = u32>) {
    for timeout_ms in timeouts_ms {
        for round in 0..9 {
            sweep(timeout_ms, round, [50, 2 * MS, 20 * MS][round as usize % 3]);
        }
    }
}

#[test]
fn stalls_across_a_period() {
    sweeps([700, 1_000, 2_500].into_iter());
}

#[test]
fn panthors_timeouts_across_a_period() {
    sweeps([DEFAULT_TIMEOUT_MS].into_iter());
}

/// A stall is noticed up to 0.5 s late, so around here it comes together with Panthor's timeout.
#[test]
fn both_timeouts_together_across_a_period() {
    sweeps((4_400..=5_100).step_by(50));
}

/// Plays 24 hangs 1.25 s apart, in each of which two queues wait for the third.
fn series(mut next_program: impl FnMut(&mut World) -> usize) {
    let mut machine = Machine::new(DEFAULT_TIMEOUT_MS);
    let expected = Vec::from_iter((0..24).map(|_| {
        let mut world = machine.world();
        let program = next_program(&mut world);
        let group = world.group(program, 3);
        let [event, barrier] = [A, B].map(|page| page + 64 * group as u64);
        world.submit(group, 2, &[Wait(event), Set(barrier)]);
        world.submit(group, 0, &[Wait(barrier)]);
        world.submit(group, 1, &[Wait(barrier)]);
        let name = world.name(group);
        drop(world);
        machine.run_for(1_250 * MS);
        (vec![format!("no-writer {name}-2")], BTreeSet::from([name]))
    }));
    let reports = machine.reports().into_iter();
    assert_eq!(
        Vec::from_iter(reports.map(|report| (report.roots, report.groups))),
        expected
    );
}

#[test]
fn series_of_hangs_in_one_client() {
    let mut program = None;
    series(|world| *program.get_or_insert_with(|| world.program("program")));
}

#[test]
fn series_of_hangs_whose_programs_exit_at_the_timeout() {
    let mut numbers = 0..;
    series(|world| {
        let program = world.program(&format!("program{}", numbers.next().unwrap()));
        world.on_error(program, 0, World::exit);
        program
    });
}

#[test]
fn a_stall_is_reported_up_to_two_surveys_late_and_never_early() {
    for phase in (0..250).step_by(10) {
        let mut machine = Machine::new(1_000);
        let [busy, stuck] =
            ["busy", "stuck"].map(|name| machine.world().program_with_group(name, 1));
        machine.world().submit(busy, 0, &[Busy(300)]);
        machine.run_for(phase * MS);
        let start = machine.world().now;
        machine.world().submit(stuck, 0, &[Wait(A)]);

        let [report] = &*machine.reports() else {
            panic!("not one report at phase {phase}");
        };
        assert!(matches!(report.event, Event::NoProgress { .. }));
        assert!(
            (1_000..=1_501).contains(&((report.at - start) / MS)),
            "{report:?}"
        );
    }
}

#[test]
fn a_wait_that_ends_in_time_has_no_report_and_leaves_the_watcher_idle() {
    let mut machine = Machine::new(DEFAULT_TIMEOUT_MS);
    let group = machine.world().program_with_group("patient", 1);
    machine.world().submit(group, 0, &[Wait(A)]);
    machine.run_for(4_990 * MS);
    assert!(!machine.is_idle());
    machine.world().signal(0, A);
    machine.run_for(500 * MS);

    let runs = machine.runs;
    assert!(machine.is_idle());
    assert_eq!(machine.headlines(), [""; 0]);
    assert_eq!(machine.runs, runs);
}

#[test]
fn a_fault_while_reports_are_off_is_not_reported_later() {
    let mut machine = Machine::new(DEFAULT_TIMEOUT_MS);
    let on = machine.settings.get();
    machine.settings.set(Settings {
        is_enabled: false,
        ..on
    });
    let groups = ["early", "late"].map(|name| machine.world().program_with_group(name, 1));
    for group in groups {
        machine.world().submit(group, 0, &[Stall]);
        machine
            .world()
            .stream_fault(group, 0, INVALID_INSTRUCTION, true);
        machine.run_for(100 * MS);
        machine.settings.set(on);
    }
    assert_eq!(
        machine.headlines(),
        ["writer-faulted late-1-0 stream-fault"]
    );
}
