// SPDX-License-Identifier: GPL-2.0

//! Random streams are blocked, walked and released. `SEED` repeats one; `STREAMS` asks for more.

use crate::support::gpu::*;
use crate::support::oracle::{agrees, finish, is_exact};
use crate::support::random::Generator;
use crate::support::vulkan::{self, CommandBuffer, COMPUTE};
use csf_core::walk::Walked;
use fastrand::Rng;
use gpu_stream::{Operation, Pace, Stop};

/// Tries seeds until `case` has given `count` results.
pub(crate) fn results<T>(count: usize, case: impl Fn(u64) -> Option<T>) -> Vec<T> {
    let setting = |name| Some(std::env::var(name).ok()?.parse().expect("a number"));
    match setting("SEED") {
        Some(seed) => case(seed).into_iter().collect(),
        None => {
            let count = setting("STREAMS").map_or(count, |count| count as usize);
            (0..).filter_map(case).take(count).collect()
        }
    }
}

pub(crate) fn explain(seed: u64, seen: Seen, walked: &Walked, executed: &[Operation]) -> String {
    let executed = executed
        .iter()
        .map(|op| format!("{:?} {:x} {:x}", form(op), op.object, op.value));
    format!(
        "SEED={seed}, {seen:?}, position known: {}\nlisted {:#?}\nexecuted {:#?}",
        walked.position_known,
        lines(walked),
        executed.collect::<Vec<_>>()
    )
}

fn share<T>(results: &[T], counts: impl Fn(&T) -> bool) -> f64 {
    results.iter().filter(|result| counts(result)).count() as f64 / results.len() as f64
}

struct Outcome {
    opaque: bool,
    located: bool,
}

fn random_stream(seed: u64) -> Option<Outcome> {
    let rng = &mut Rng::with_seed(seed);
    let mut gpu = Gpu::new(rng.u8(10..=14), 1);
    gpu.pace = [Pace::Eager, Pace::Lazy][rng.usize(..2)];
    for _ in 0..rng.choice([0, 0, 30, 31]).unwrap() {
        gpu.submit(0, &code(|c| c.word(0))).run();
    }
    let (opaque, jobs, releases) = (rng.u8(..3) != 0, rng.u8(1..4), rng.u8(..5));
    let mut generator = Generator {
        gpu: &mut gpu,
        rng,
        opaque,
        has_open_loop: false,
    };
    generator.prepare(0);
    for _ in 0..jobs {
        let job = generator.job();
        generator.gpu.submit(0, &job);
    }
    let loops = generator.has_open_loop;

    gpu.run();
    for _ in 0..releases {
        gpu.release(0).then(|| gpu.run())?;
    }
    gpu.queues[0].blocked_wait()?;
    let views = [Seen::Nothing].into_iter().chain(EVERY_EVIDENCE);
    let walks: Vec<_> = views.map(|seen| (seen, gpu.walk(seen))).collect();
    let executed = finish(&mut gpu, 0)?.remove(0);

    for (seen, walked) in &walks {
        let report = || explain(seed, *seen, walked, &executed);
        assert_eq!(walked.truncated, None, "{}", report());
        assert!(agrees(walked, &executed, loops), "{}", report());
        if !opaque && walked.position_known {
            assert!(is_exact(walked, &executed), "{}", report());
        }
    }
    let located = (walks.iter()).all(|(seen, w)| w.position_known == (*seen != Seen::Nothing));
    Some(Outcome { opaque, located })
}

#[test]
fn whatever_executes_was_listed_in_order_and_no_known_operand_is_wrong() {
    let outcomes = results(10_000, random_stream);
    // Listing everything as doubtful would be right too, and useless.
    let (opaque, plain): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(|o| o.opaque);
    let located = [&opaque, &plain].map(|outcomes| share(outcomes, |o| o.located));
    println!("located: {located:?}");
    assert!(located.iter().all(|&share| share.is_nan() || share > 0.5));
}

fn record(gpu: &mut Gpu, rng: &mut Rng, events: &mut u64, primary: bool) -> CommandBuffer {
    let mut buffer = CommandBuffer::new(gpu);
    for _ in 0..rng.u8(1..6) {
        *events += 32;
        let from = rng.usize(..3);
        match rng.u8(..7) {
            0 => buffer.render_pass(),
            1 => buffer.work(COMPUTE),
            2 => buffer.barrier(from, &[(from + 1) % 3, (from + 2) % 3][..rng.usize(1..3)]),
            3 => buffer.set_event(*events),
            4 if primary => {
                let mut secondary = record(gpu, rng, events, false);
                buffer.execute(gpu, &mut secondary)
            }
            _ => buffer.wait_event(*events),
        };
    }
    buffer
}

/// Returns whether every queue was located, with every barrier operand known.
fn random_vulkan_program(seed: u64) -> Option<bool> {
    let rng = &mut Rng::with_seed(seed);
    let mut gpu = vulkan::queue(rng.u8(10..=14));
    let mut events = A;
    for _ in 0..rng.u8(1..5) {
        record(&mut gpu, rng, &mut events, true)
            .end()
            .submit(&mut gpu);
    }
    for _ in 0..rng.u8(..4) {
        gpu.release(COMPUTE).then(|| gpu.run())?;
    }
    let is_blocked_on_barrier = gpu.queues[..COMPUTE].iter().any(|q| q.stop != Stop::Empty);
    is_blocked_on_barrier.then_some(())?;

    let walks = EVERY_EVIDENCE.map(|seen| (seen, gpu.walk_all(seen)));
    let mut complete = true;
    let executed = finish(&mut gpu, COMPUTE)?;
    for (seen, queues) in &walks {
        for (walked, executed) in queues.iter().zip(&executed) {
            let report = || explain(seed, *seen, walked, executed);
            assert!(agrees(walked, executed, false), "{}", report());
            let mut barriers = walked
                .operations
                .iter()
                .map(access)
                .filter(|a| a.width.bits() == 64);
            complete &= walked.position_known
                && barriers.all(|access| access.address.is_some() && access.argument.is_some());
        }
    }
    Some(complete)
}

#[test]
fn the_barriers_of_any_vulkan_program_behind_an_event_are_resolved_and_right() {
    let complete = results(1_000, random_vulkan_program);
    assert_eq!(share(&complete, |&complete| complete), 1.0);
}
