// SPDX-License-Identifier: GPL-2.0

//! The copier holds no lock from one question to the next. Whatever happens in between, a snapshot
//! blames nobody wrongly.

use crate::script::Step::{Busy, Set, Wait};
use crate::script::*;

/// Lets `event` happen before the first question of a snapshot, then before the second, and so on to
/// the last. Requires that each root cause is one of those `allowed`, and that each of those comes.
fn at_each_question(event: fn(&mut World), allowed: &[&str]) {
    let mut seen = std::collections::BTreeSet::new();
    for questions in 0.. {
        let mut machine = Machine::new(DEFAULT_TIMEOUT_MS);
        let mut world = machine.world();
        let program = world.program("program");
        let [waiter, writer] = [2, 1].map(|queues| world.group(program, queues));
        world.submit(waiter, 0, &[Wait(B), Set(B + 64)]);
        world.submit(waiter, 1, &[Wait(B + 64)]);
        world.submit(writer, 0, &[Wait(A), Set(B)]);
        drop(world);
        machine.run_for(3_000 * MS);

        machine.interfere(questions, event);
        let roots = machine.why();
        if !machine.has_interfered() {
            break;
        }
        // A queue that has moved is shown as running, which blames nobody.
        for root in roots
            .into_iter()
            .filter(|root| !root.starts_with("running "))
        {
            assert!(
                allowed.contains(&&*root),
                "{root}, after {questions} questions"
            );
            seen.insert(root);
        }
    }
    assert_eq!(seen.len(), allowed.len(), "{seen:?}");
}

#[test]
fn a_hang_that_ends_during_the_snapshot_leaves_no_victim_as_a_root() {
    at_each_question(|world| world.signal(0, A), &[]);
}

#[test]
fn more_work_during_the_snapshot_changes_no_verdict() {
    at_each_question(
        |world| _ = world.submit(0, 0, &[Busy(1)]),
        &["no-writer program-2-0"],
    );
}

#[test]
fn a_victim_that_is_destroyed_during_the_snapshot_changes_no_verdict() {
    at_each_question(|world| world.destroy(0), &["no-writer program-2-0"]);
}
