// SPDX-License-Identifier: GPL-2.0

//! Verdicts against the execution of small random sets of queues in every order.
//!
//! `SEED` and `CASES` in the environment choose other cases than the usual ones.

use crate::world::{Memory, Op, Values, World, FENCES};
use csf_core::findings::{Analysis, Awaited, Blockage, Finding, Verdict};
use csf_core::snapshot::{Action, Queue, QueueId, Root, Snapshot, Truncation};
use fastrand::Rng;
use host_tests::why;
use std::collections::BTreeMap;

const DEADLOCKS: [Verdict; 3] = [Verdict::NoWriter, Verdict::SelfDeadlock, Verdict::Cycle];

/// Runs `check` on each case. It returns the verdicts that it has judged, and each of `expected`
/// must be among them often, or the property would hold for want of cases.
fn for_each_case(expected: &[Verdict], check: impl Fn(&mut Rng, u64) -> Vec<Verdict>) {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let (first, cases): (u64, u64) = (setting("SEED", 0), setting("CASES", 20_000));
    let mut counts = BTreeMap::<_, u64>::new();
    for seed in first..first + cases {
        for verdict in check(&mut Rng::with_seed(seed), seed) {
            *counts.entry(verdict).or_default() += 1;
        }
    }
    for verdict in expected {
        let count = counts.get(verdict).copied().unwrap_or(0);
        assert!(count >= cases / 500, "few cases of {verdict}: {counts:?}");
    }
}

fn index(queue: &Queue) -> usize {
    match queue.id {
        QueueId::Gpu { group, .. } => group as usize,
        QueueId::Kcpu { .. } | QueueId::Thread { .. } => unreachable!(),
    }
}

/// Returns the place in the page or the fence context that `blockage` waits on.
fn lack(blockage: &Blockage<'_>) -> u64 {
    match blockage.awaited.unwrap() {
        Awaited::Object(wait) => wait.address.unwrap() % 4096,
        Awaited::Points(points) => points[0].wanted,
        Awaited::Fences(fences) | Awaited::Dependencies(fences) => fences[0].id.context,
    }
}

/// Returns the verdict on each queue, having checked that each unfinished one has just one root.
fn verdict_of_each(snapshot: &Snapshot, seed: u64) -> Vec<(usize, Verdict)> {
    let analysis = Analysis::new(snapshot).unwrap();
    let mut verdicts = Vec::new();
    for finding in analysis.findings() {
        let root = finding.blockage.unwrap();
        for member in finding.members() {
            let end = finding.chain(member).last().unwrap_or(member);
            assert!(std::ptr::eq(end, finding.end(member)), "seed {seed}");
            let is_root = std::ptr::eq(end, root);
            assert!(is_root || lack(end) == lack(root), "seed {seed}");
            if !member.queue.id.is_thread() {
                assert!(matches!(finding.root, Root::Queue(_)), "seed {seed}");
                verdicts.push((index(member.queue), finding.diagnosis.verdict));
            }
        }
    }
    for queue in snapshot.queues.iter().filter(|queue| queue.is_unfinished()) {
        let roots = verdicts.iter().filter(|found| found.0 == index(queue));
        assert_eq!(roots.count(), 1, "seed {seed}\n{}", why(snapshot));
    }
    verdicts
}

#[test]
fn a_queue_that_can_finish_is_called_running() {
    for_each_case(&[Verdict::Running], |rng, seed| {
        let world = World::random(rng, Values::Any);
        let (snapshot, finishes) = (world.snapshot(), world.can_finish());
        let mut verdicts = verdict_of_each(&snapshot, seed);
        verdicts.retain(|&(queue, _)| finishes[queue]);
        let all_run = verdicts.iter().all(|found| found.1 == Verdict::Running);
        assert!(all_run, "seed {seed}\n{world:?}\n{}", why(&snapshot));
        verdicts.into_iter().map(|found| found.1).collect()
    });
}

#[test]
fn where_values_only_rise_a_queue_that_cannot_finish_is_never_called_running() {
    for_each_case(&DEADLOCKS, |rng, seed| {
        let world = World::random(rng, Values::Rising);
        let (snapshot, finishes) = (world.snapshot(), world.can_finish());
        let verdicts = verdict_of_each(&snapshot, seed);
        for &(queue, verdict) in &verdicts {
            let agrees = (verdict == Verdict::Running) == finishes[queue];
            assert!(agrees, "seed {seed}\n{world:?}\n{}", why(&snapshot));
        }
        verdicts.into_iter().map(|found| found.1).collect()
    });
}

#[test]
fn a_thread_is_called_running_just_if_its_fence_can_signal() {
    let others = [
        Verdict::Running,
        Verdict::ForeignFence,
        Verdict::NeverSubmitted,
    ];
    for_each_case(&[&DEADLOCKS[..], &others].concat(), |rng, seed| {
        // Most worlds signal no fence at all.
        let mut worlds = std::iter::repeat_with(|| World::random(rng, Values::Rising));
        let signals = |op: &Op| matches!(op, Op::Signal(_));
        let world = worlds.find(|it| it.programs.iter().flat_map(|it| &it.ops).any(signals));
        let world = world.unwrap();
        let (snapshot, mut verdicts) = (world.snapshot(), Vec::new());
        for finding in Analysis::new(&snapshot).unwrap().findings() {
            for member in finding.members() {
                let QueueId::Thread { tid, .. } = member.queue.id else {
                    continue;
                };
                let (fence, verdict) = (tid as usize, finding.diagnosis.verdict);
                let agrees = (verdict == Verdict::NeverSubmitted) == (fence == FENCES)
                    && (verdict == Verdict::Running) == (fence < FENCES && world.can_signal(fence));
                assert!(agrees, "seed {seed}\n{world:?}\n{}", why(&snapshot));
                verdicts.push(verdict);
            }
        }
        assert_eq!(verdicts.len(), snapshot.threads.len(), "seed {seed}");
        verdicts
    });
}

/// Tells whether some of `writes`, in some order, let `wait` pass.
fn can_meet(wait: Op, writes: &[Op], memory: Memory) -> bool {
    wait.run(memory).is_some()
        || (0..writes.len()).any(|chosen| {
            let mut rest = writes.to_vec();
            let memory = rest.swap_remove(chosen).run(memory).unwrap();
            can_meet(wait, &rest, memory)
        })
}

/// Tells whether a finding means what its token says, in a world where nothing can move.
fn is_true_to_its_token(finding: Finding<'_>, world: &World) -> bool {
    let root = index(finding.queue().unwrap());
    let wait_of = |queue: usize| world.programs[queue].ops[0];
    let writes = |wait: Op, by: &dyn Fn(usize) -> bool| -> Vec<Op> {
        let programs = world.programs.iter().enumerate();
        let programs = programs.filter(|&(queue, _)| by(queue));
        let ops = programs.flat_map(|(_, program)| program.ops.iter().chain(&program.deferred));
        let ops = ops.filter(|op| !op.is_wait() && op.cell() == wait.cell());
        ops.copied().collect()
    };
    let met_by = |by| can_meet(wait_of(root), &writes(wait_of(root), by), world.memory);
    match finding.diagnosis.verdict {
        Verdict::WriterFaulted => world.programs[root].faulted,
        Verdict::NoWriter | Verdict::ForeignFence => !met_by(&|_| true),
        Verdict::SelfDeadlock => {
            !met_by(&|queue| queue != root) && !writes(wait_of(root), &|q| q == root).is_empty()
        }
        Verdict::Cycle => finding.chain(finding.blockage.unwrap()).all(|blockage| {
            let (waiter, writer) = (blockage.queue, finding.next(blockage).unwrap().queue);
            let needed = writes(wait_of(index(waiter)), &|queue| queue == index(writer));
            waiter.id != writer.id && !needed.is_empty()
        }),
        _ => false,
    }
}

#[test]
fn once_nothing_moves_every_queue_left_has_a_true_root_cause() {
    let others = [Verdict::WriterFaulted, Verdict::ForeignFence];
    for_each_case(&[&DEADLOCKS[..], &others].concat(), |rng, seed| {
        let world = World::random(rng, Values::Any).run_to_rest(rng);
        let snapshot = world.snapshot();
        let analysis = Analysis::new(&snapshot).unwrap();
        for finding in analysis
            .findings()
            .filter(|it| matches!(it.root, Root::Queue(_)))
        {
            let holds = is_true_to_its_token(finding, &world);
            assert!(holds, "seed {seed}\n{world:?}\n{}", why(&snapshot));
        }
        let verdicts = verdict_of_each(&snapshot, seed);
        verdicts.into_iter().map(|found| found.1).collect()
    });
}

/// Hides a part of a GPU queue, as a walk may have to.
fn obscure(queue: &mut Queue, rng: &mut Rng) {
    let at = rng.usize(..queue.operations.len());
    let rest = &queue.operations[at..];
    let can_cut = rest.iter().all(|op| matches!(op.action, Action::Sync(_)));
    let operation = &mut queue.operations[at];
    let Action::Sync(access) = &mut operation.action else {
        return;
    };
    match rng.u8(..6) {
        0 => (access.address, access.live) = (None, None),
        1 => access.argument = None,
        2 => access.live = None,
        3 => operation.conditional = !operation.started,
        4 if can_cut => {
            queue.operations.truncate(at);
            queue.truncated = Some(Truncation::Unreadable);
        }
        _ => {}
    }
}

#[test]
fn hiding_operations_never_makes_a_queue_that_can_finish_look_deadlocked() {
    for_each_case(&[Verdict::Running, Verdict::Unknown], |rng, seed| {
        let world = World::random(rng, Values::Any);
        let (mut snapshot, finishes) = (world.snapshot(), world.can_finish());
        for queue in snapshot.queues.iter_mut() {
            obscure(queue, rng);
        }
        let mut verdicts = verdict_of_each(&snapshot, seed);
        verdicts.retain(|&(queue, _)| finishes[queue]);
        let sound = verdicts.iter().all(|found| !DEADLOCKS.contains(&found.1));
        assert!(sound, "seed {seed}\n{world:?}\n{}", why(&snapshot));
        verdicts.into_iter().map(|found| found.1).collect()
    });
}
