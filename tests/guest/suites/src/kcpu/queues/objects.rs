// SPDX-License-Identifier: GPL-2.0

//! Waits for and updates of sync objects.

use guest_support::kbase::abi::*;
use guest_support::kbase::{page_size, Status};
use guest_support::kcpu::{operation_at, outcome, spoil, Client, BAD_ADDRESS};
use guest_support::wait_until;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

#[test]
fn conditions_are_unsigned_and_use_the_whole_argument() {
    let client = Client::open();
    let (narrow, wide) = (client.memory.object32(0), client.memory.object64(1));
    let top = u64::from(u32::MAX);
    for (object, value, argument) in [
        (narrow, 5, 4),
        (narrow, 5, 5),
        (narrow, top, 1),
        (narrow, 5, top + 1),
        (wide, top + 1, top),
        (wide, u64::MAX, 1),
        (wide, u64::MAX, u64::MAX),
    ] {
        object.store(value);
        for (condition, is_met) in [(GT, value > argument), (LE, value <= argument)] {
            let queue = client.queue();
            queue
                .wait(&[object.operation(condition, argument)], 0)
                .unwrap();
            let passed = queue.fence_signal().unwrap().status() == Status::Signalled;
            assert_eq!(
                passed, is_met,
                "{value} against {argument}, condition {condition}"
            );
        }
    }
}

#[test]
fn updates_wrap_and_stay_within_their_object() {
    let client = Client::open();
    let queue = client.queue();
    let (narrow, wide) = (client.memory.object32(0), client.memory.object64(1));
    let unused = client.memory.object_at(24, U32);
    unused.store_error(0xdead);
    narrow.store_error(9);

    queue
        .set(&[
            narrow.operation(SET, u64::MAX),
            wide.operation(SET, u64::MAX),
        ])
        .unwrap();
    assert_eq!(
        (narrow.value(), narrow.error(), wide.value()),
        (0xffff_ffff, 0, u64::MAX)
    );
    queue.cqs_set(narrow).unwrap();
    assert_eq!((narrow.value(), narrow.error()), (0, 0));
    queue
        .set(&[narrow.operation(ADD, 0x1_0000_0002), wide.operation(ADD, 3)])
        .unwrap();
    assert_eq!((narrow.value(), wide.value(), wide.error()), (2, 2, 0));
    queue.set(&[wide.operation(ADD, 0x5_ffff_ffff)]).unwrap();
    assert_eq!(wide.value(), 0x6_0000_0001);
    assert_eq!(unused.error(), 0xdead);
}

#[test]
fn a_wait_needs_all_32_objects_and_keeps_those_it_has_passed() {
    let client = Client::open();
    let (queue, objects) = (client.queue(), client.objects::<32>());
    queue
        .wait(&objects.map(|object| object.operation(GT, 0)), 0)
        .unwrap();
    let fence = queue.fence_signal().unwrap();
    for object in objects {
        assert_eq!(fence.status(), Status::Pending);
        client.store(object, 1);
        client.store(object, 0);
    }
    assert_eq!(fence.status(), Status::Signalled);
}

#[test]
fn an_error_is_inherited_by_flag_at_the_moment_the_wait_is_met() {
    let client = Client::open();
    let [first, second] = client.objects();
    let inherits = |flags, error_when_met| {
        let queue = client.queue();
        first.store(1);
        second.store(0);
        second.store_error(1);
        queue
            .wait(&[first.operation(GT, 0), second.operation(GT, 0)], flags)
            .unwrap();
        assert_eq!(client.dump().len(), 1, "an error word ended the wait");
        second.store_error(error_when_met);
        client.store(second, 1);
        client.has_error(&queue)
    };
    assert!(inherits(0b10, 7));
    assert!(!inherits(0b01, 7));
    assert!(!inherits(0b11, 0));
}

#[test]
fn an_error_lasts_until_a_barrier_and_does_not_reach_fences() {
    let client = Client::open();
    let queue = client.queue();
    spoil(&queue);
    assert_eq!(queue.fence_signal().unwrap().status(), Status::Signalled);
    assert!(client.has_error(&queue) && client.has_error(&queue));
    queue.error_barrier().unwrap();
    assert!(!client.has_error(&queue));
}

#[test]
fn a_wait_that_cannot_be_made_ends_at_once_in_error() {
    let client = Client::open();
    let [unmet] = client.objects();
    let on_stack = 0_u64;
    let past_the_end = client.memory.address() + page_size() as u64;
    let addresses = [
        BAD_ADDRESS,
        &raw const on_stack as u64,
        past_the_end,
        u64::MAX - 7,
    ];
    let unresolvable = addresses.map(|address| operation_at(address, GT));
    for bad in unresolvable.into_iter().chain([unmet.operation(2, 0)]) {
        let queue = client.queue();
        queue.wait(&[bad, unmet.operation(GT, 0)], 0).unwrap();
        assert!(client.has_error(&queue), "{bad:x?}");
    }
}

#[test]
fn a_set_passes_over_what_it_cannot_do() {
    let client = Client::open();
    let [before, odd, after] = client.objects();
    for bad in [operation_at(BAD_ADDRESS, SET), odd.operation(2, 9)] {
        client
            .queue()
            .set(&[before.operation(SET, 1), bad, after.operation(SET, 1)])
            .unwrap();
        assert_eq!((before.value(), before.error()), (1, 0));
        assert_eq!((after.value(), after.error()), (1, 1));
    }
    assert_eq!((odd.value(), odd.error()), (0, 1));
}

#[test]
fn another_context_s_memory_is_out_of_reach() {
    let (ours, theirs) = (Client::open(), Client::open());
    let (queue, [object]) = (ours.queue(), theirs.objects());
    queue.cqs_set(object).unwrap();
    assert!(object.value() == 0 && ours.has_error(&queue));
}

#[test]
fn a_store_is_seen_on_an_enqueue_or_any_event_and_not_before() {
    let client = Client::open();
    let [gate, unrelated] = client.objects();
    let (queue, other) = (client.queue(), client.queue());
    let causes: [&dyn Fn() -> std::io::Result<()>; 3] = [
        &|| queue.error_barrier(),
        &|| client.context.signal_event(),
        &|| other.cqs_set(unrelated),
    ];
    for (value, cause) in (0..).zip(causes) {
        queue.cqs_wait(gate, value).unwrap();
        let fence = queue.fence_signal().unwrap();
        gate.fetch_add(1);
        assert_eq!(fence.wait(Duration::from_millis(100)), Status::Pending);
        cause().unwrap();
        assert_eq!(outcome(&fence), Status::Signalled);
    }
}

#[test]
fn a_set_runs_a_chain_of_256_queues_before_it_returns() {
    let client = Client::open();
    let objects = client.objects::<256>();
    let first = client.queue();
    let links = objects.windows(2).map(|pair| {
        let queue = client.blocked_queue(pair[1]);
        queue.cqs_set(pair[0]).unwrap();
        queue
    });
    let _links: Vec<_> = links.collect();
    first.cqs_set(objects[255]).unwrap();
    assert_eq!(objects[0].value(), 1);
}

#[test]
fn updates_are_atomic_against_the_cpu() {
    const COMMANDS: u64 = 2000;
    let client = Client::open();
    let queue = client.queue();
    for object in [client.memory.object32(0), client.memory.object64(1)] {
        let done = AtomicBool::new(false);
        let add_until_done = || {
            let adds = std::iter::repeat_with(|| object.fetch_add(1));
            adds.take_while(|_| !done.load(Relaxed)).count() as u64 + 1
        };
        let by_cpu = thread::scope(|scope| {
            let adder = scope.spawn(add_until_done);
            wait_until("the adder to start", || object.value() > 0);
            (0..COMMANDS).for_each(|_| queue.set(&[object.operation(ADD, 1); 32]).unwrap());
            done.store(true, Relaxed);
            adder.join().unwrap()
        });
        assert_eq!(object.value(), by_cpu + 32 * COMMANDS);
    }
}

#[test]
fn the_error_word_is_visible_before_the_value() {
    const OBJECTS: usize = 1 << 16;
    let client = Client::open();
    let memory = client
        .context
        .event_memory(OBJECTS * 16 / page_size())
        .unwrap();
    let objects: Vec<_> = (0..OBJECTS).map(|index| memory.object64(index)).collect();
    assert!(objects.iter().all(|object| object.value() == 0));
    let queue = client.queue();
    spoil(&queue);
    thread::scope(|scope| {
        scope.spawn(|| {
            for batch in objects.chunks(32) {
                let sets: Vec<_> = batch
                    .iter()
                    .map(|object| object.operation(SET, 1))
                    .collect();
                queue.set(&sets).unwrap();
            }
        });
        for object in &objects {
            while object.value() == 0 {}
            assert_eq!(object.error(), 1);
        }
    });
}

#[test]
fn unmapping_ends_a_wait_in_error() {
    let client = Client::open();
    let memory = client.context.event_memory(1).unwrap();
    let (queue, [after]) = (client.blocked_queue(memory.object32(0)), client.objects());
    queue.cqs_set(after).unwrap();
    drop(memory);
    assert_eq!((after.value(), after.error()), (1, 1));
}
