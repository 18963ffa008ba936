// SPDX-License-Identifier: GPL-2.0

//! Where a queue stands and what it will do, whatever freedom the hardware takes.

use gpu_stream::Condition::{GreaterOrEqual, LessOrEqual, NotEqual};
use gpu_stream::Directive;
use gpu_stream::Width::{Bits32, Bits64};
use guest_support::dump::{Dump, Line};
use guest_support::gpu::{code, open, Power};
use guest_support::model::{self, power, Behaviour, Client, Code, Start};
use guest_support::truth::{assert_blocked_as, assert_predicted, behaviours};
use guest_support::PATIENCE;
use panthor_client::{Group, Job, Object};
use std::fs;

/// Under each behaviour, has `submit` block queue 0 on a gate and return its last job. Checks the
/// dumps, awake and asleep, against what runs once the gate holds 1, and that they hold `count`
/// operations with no operand unknown.
#[track_caller]
fn check(count: usize, submit: impl Fn(&Client, &Group, &Object) -> Job) {
    for behaviour in behaviours() {
        println!("{behaviour:?}");
        let _behaviour = model::behave(behaviour);
        let (client, context) = open();
        let group = Group::with_ring_size(&client.vm, 1, 4096).unwrap();
        let [gate] = client.objects(Bits64);
        let last = submit(&client, &group, &gate);

        let id = model::wait_until_blocked_on(gate.address()).id;
        let look = |state| (state, Dump::read(context).queue(group.handle(), 0));
        let looks = Power::ALL.map(|power| power.during(id, look));
        client.signal(&gate, 1);
        last.wait(PATIENCE).unwrap();

        for (state, lines) in looks {
            assert_blocked_as(&lines, &state, 0);
            assert_predicted(&lines, &state, 0);
            let is_known = |line: &&Line| line.object.and(line.argument).and(line.live).is_some();
            assert_eq!(lines.iter().filter(is_known).count(), count, "{lines:#x?}");
        }
    }
}

#[test]
fn finished_jobs_and_operations_are_left_out() {
    check(5, |client, group, gate| {
        let [done] = client.objects(Bits32);
        for _ in 0..5 {
            group.start(0, code().add_now(&done, 1));
        }
        let mut blocked = code();
        blocked.wait_above(&done, 4).add_now(&done, 2);
        group.start(0, blocked.wait_above(gate, 0).add_now(&done, 3));
        group.start(0, code().set_now(&done, 4))
    });
}

#[test]
fn called_buffers_are_entered() {
    check(7, |client, group, gate| {
        let [object] = client.objects(Bits32);
        let mut last = code();
        last.set_now(&object, 5);
        let mut inner = code();
        inner
            .set_now(&object, 1)
            .wait_above(gate, 0)
            .set_now(&object, 2);
        let mut outer = code();
        outer.call_buffer(client.vm.upload(&inner).unwrap(), inner.size());
        outer.set_now(&object, 3).add_now(&object, 1);
        outer.jump_to_buffer(client.vm.upload(&last).unwrap(), last.size());
        let mut job = code();
        job.call_buffer(client.vm.upload(&outer).unwrap(), outer.size());
        group.start(0, job.set_now(&object, 6))
    });
}

#[test]
fn operands_are_followed_through_loads_arithmetic_and_a_loop() {
    check(7, |client, group, gate| {
        let [pointer, counter] = client.objects(Bits64);
        pointer.set(counter.address() - 32);
        let mut job = code();
        job.move64(0, pointer.address()).wait_above(gate, 0);
        job.load(2, 3, 0, 0).wait_slots(1).add(Bits64, 2, 2, 32);
        job.move64(4, 1 << 40).move32(6, 3);
        job.sync_add(Bits64, 2, 4, gpu_stream::Defer::No);
        job.add(Bits32, 6, 6, -1).branch(NotEqual, 6, -3);
        job.sync_wait(Bits64, 2, GreaterOrEqual, 4);
        job.wait_for(Bits64, gate.address(), LessOrEqual, 9);
        group.start(0, &job)
    });
}

/// With both kinds of profiling a job takes 192 bytes, so the 22nd lies across the ring's end.
#[test]
fn job_across_the_end_of_the_ring() {
    fs::write(power::sysfs("profiling"), "3").unwrap();
    check(4, |client, group, gate| {
        let [object] = client.objects(Bits32);
        for _ in 0..21 {
            group.start(0, code().add_now(&object, 1));
        }
        group.start(0, code().wait_above(gate, 0));
        assert_eq!(
            model::wait_until_blocked_on(gate.address()).queues[0].extract / 192,
            21
        );
        group.start(0, code().set_now(&object, 9))
    });
    fs::write(power::sysfs("profiling"), "0").unwrap();
}

#[test]
fn jobs_that_do_not_fit_in_the_ring_are_listed() {
    check(2 + 2 * 40, |client, group, gate| {
        let [object] = client.objects(Bits32);
        group.start(0, code().wait_above(gate, 0));
        let submit = |number| group.start(0, code().set_now(&object, number));
        Vec::from_iter((0..40).map(submit)).pop().unwrap()
    });
}

#[test]
fn deferred_operation_is_listed_for_as_long_as_it_is_in_flight() {
    for behaviour in behaviours() {
        let holding = model::behave(Behaviour {
            hold_work: true,
            ..behaviour
        });
        let (client, context) = open();
        let (group, [gate, object]) = (client.group(1), client.objects(Bits64));
        group.start(0, code().add_after_work(&object, 5).wait_above(&gate, 0));
        let id = model::wait_until_blocked_on(gate.address()).id;
        let look = |state: model::GroupState| {
            assert_blocked_as(&Dump::read(context).lines(), &state, 0);
            state.queues[0].deferred.len()
        };

        // Such a group is not idle. Only a scheduler tick, as for a new group, refreshes its status.
        client.group(1).run(0, code().word(0));
        assert_eq!(Power::Awake.during(id, look), 1);
        drop(holding);
        assert_eq!(Power::ALL.map(|power| power.during(id, look)), [0, 0]);
    }
}

/// Submits a stall to queue 1, which keeps the status words of queue 0 from being refreshed.
fn keep_busy(group: &Group) {
    group.start(1, code().directive(Directive::Stall));
    model::wait_for_stall(1);
}

#[test]
fn status_left_on_a_slot_is_not_believed() {
    let _behaviour = model::amend(|behaviour| behaviour.scramble_vacated = true);
    let (client, context) = open();
    let (group, [gate]) = (client.group(2), client.objects(Bits64));
    keep_busy(&group);
    group.start(0, code().wait_above(&gate, 3));
    let state = model::wait_until_blocked_on(gate.address());
    assert!(!state.queues[0].status_is_fresh);

    let (dump, why) = (Dump::read(context), context.why());
    let wait = &dump.queue(group.handle(), 0)[0];
    assert_eq!(
        (wait.object, wait.argument),
        (Some(gate.address()), Some(3))
    );
    assert!(!format!("{dump}{why}").contains("dead"), "{dump}{why}");
}

#[test]
fn status_of_a_wait_that_has_passed_is_not_believed() {
    let (client, context) = open();
    let (group, [first, second]) = (client.group(2), client.objects(Bits32));
    let _awake = power::keep_awake();
    group.start(0, code().wait_above(&first, 0).wait_above(&second, 0));
    Power::Awake.during(model::wait_until_blocked_on(first.address()).id, drop);
    keep_busy(&group);
    // Lets the ticks that the submissions caused go by.
    std::thread::sleep(std::time::Duration::from_millis(200));
    first.set(1);
    assert!(!model::wait_until_blocked_on(second.address()).queues[0].status_is_fresh);

    let (dump, why) = (Dump::read(context), context.why());
    let lines = dump.queue(group.handle(), 0);
    assert!(
        lines
            .iter()
            .any(|line| line.object == Some(second.address())),
        "{dump}"
    );
    assert!(
        !lines
            .iter()
            .any(|line| line.started && line.object == Some(first.address())),
        "{dump}"
    );
    assert!(!why.contains("verdict:satisfied"), "{why}");
}

#[test]
fn faulted_queue_keeps_the_operations_that_never_ran() {
    let (client, context) = open();
    let (group, [object]) = (client.group(1), client.objects(Bits64));
    let job = group.submit(0, code().directive(Directive::Fatal).add_now(&object, 3));
    job.unwrap().wait(PATIENCE).unwrap_err();
    power::wait_until_asleep();

    let add = &Dump::read(context).queue(group.handle(), 0)[0];
    assert_eq!(
        (add.started, add.object, add.argument),
        (false, Some(object.address()), Some(3))
    );
    assert!(context.why().contains("fatal fault"), "{}", context.why());
}
