// SPDX-License-Identifier: GPL-2.0

//! Queues that block, sleep, fault and take turns.

use gpu_stream::Directive;
use gpu_stream::Width::{Bits32, Bits64};
use guest_support::gpu::code;
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, power, Behaviour, Client, Code, Extract, Start};
use guest_support::{shell, wait_until, PATIENCE};
use panthor_client::Group;
use std::os::fd::AsFd;

#[test]
fn vulkan_hang_ends_with_the_device_lost() {
    let mut log = KernelLog::from_now();
    assert!(shell("vulkan-hang").ends_with("VK_ERROR_DEVICE_LOST\n"));
    log.wait_for("job timeout");
}

#[test]
fn blocked_group_sleeps_and_resumes_with_its_registers() {
    let client = Client::open();
    let (group, [gate, result]) = (client.group(1), client.objects(Bits64));
    let mut code = code();
    code.move64(0, result.address())
        .move64(2, 77)
        .wait_above(&gate, 4);
    let job = group.start(0, code.store(2, 3, 0, 0));

    model::wait_until_blocked_on(gate.address());
    power::wait_until_asleep();
    let accesses = model::counters().accesses;
    let asleep = model::wait_until_blocked_on(gate.address());
    assert_eq!((asleep.slot, job.status().unwrap()), (None, 0));
    assert_eq!(model::counters().accesses, accesses);

    client.signal(&gate, 5);
    job.wait(PATIENCE).unwrap();
    assert_eq!(result.get(), 77);
    assert!(model::counters().accesses > accesses);
    let finished = model::finished_since(&asleep, 0);
    assert_eq!(
        (finished.len(), Some(finished[0])),
        (2, asleep.queues[0].wait())
    );

    drop(group);
    wait_until("the group to go", || model::groups().is_empty());
}

#[test]
fn status_is_stale_while_a_sibling_is_busy() {
    let client = Client::open();
    let (group, [gate]) = (client.group(2), client.objects(Bits32));
    let _awake = power::keep_awake();
    let stalled = group.start(0, code().directive(Directive::Stall));
    model::wait_for_stall(0);
    group.start(1, code().wait_above(&gate, 0));
    assert!(!model::wait_until_blocked_on(gate.address()).queues[1].status_is_fresh);

    model::release_stalls();
    stalled.wait(PATIENCE).unwrap();
    model::wait_for_group("a refresh", |group| group.queues[1].status_is_fresh);
}

#[test]
fn extract_shows_what_was_chosen() {
    let _awake = power::keep_awake();
    for (extract, shown) in [
        (Extract::AtCall, 0xa8),
        (Extract::PastCall, 0xb0),
        (Extract::Lagging, 0),
    ] {
        let _behaviour = model::amend(|behaviour| behaviour.extract = extract);
        let client = Client::open();
        let (group, [first, second]) = (client.group(1), client.objects(Bits32));
        group.start(0, code().wait_above(&first, 0));
        group.start(0, code().wait_above(&second, 0));
        model::wait_for_group("both jobs", |group| group.queues[0].insert == 256);
        first.set(1);
        let queue = &model::wait_until_blocked_on(second.address()).queues[0];
        assert_eq!((queue.extract, queue.shown_extract), (0xa8, shown));
    }
}

#[test]
fn deferred_operation_stays_pending_when_asked() {
    let default = Behaviour::default();
    for behaviour in [
        Behaviour {
            keep_deferred: true,
            ..default
        },
        Behaviour {
            hold_work: true,
            ..default
        },
    ] {
        let behaving = model::behave(behaviour);
        let client = Client::open();
        let (group, [object]) = (client.group(1), client.objects(Bits64));
        let job = group.submit(0, code().add_after_work(&object, 1).wait_above(&object, 0));
        let queue = &model::wait_until_blocked_on(object.address()).queues[0];
        assert_eq!((queue.deferred.len(), object.get()), (1, 0));

        drop(behaving);
        job.unwrap().wait(PATIENCE).unwrap();
    }
}

#[test]
fn slow_job_holds_back_the_job_that_depends_on_it() {
    let client = Client::open();
    let (group, [object]) = (client.group(2), client.objects(Bits32));
    let slow = group.submit(
        0,
        code()
            .directive(Directive::TakeTime(300))
            .set_now(&object, 5),
    );
    let slow = slow.unwrap();
    let next = group.submit_after(1, code().add_now(&object, 1), &[slow.as_fd()]);
    next.unwrap().wait(PATIENCE).unwrap();
    assert_eq!(object.get(), 6);
}

#[test]
fn recoverable_fault_fails_its_job_alone() {
    let client = Client::open();
    let (group, [object]) = (client.group(1), client.objects(Bits32));
    let faulty = group.submit(0, code().directive(Directive::Fault).set_now(&object, 1));
    group.run(0, code().word(0));
    assert_eq!(faulty.unwrap().status().unwrap(), -libc::EINVAL);
    assert_eq!((object.get(), object.error()), (1, 0x48));
}

#[test]
fn fatal_faults_end_the_group() {
    for (code, message) in [
        (code().directive(Directive::Fatal), "CS_FATAL"),
        (code().call_buffer(0x40, 8), "Unhandled Page fault"),
    ] {
        let mut log = KernelLog::from_now();
        let group = Client::open().group(2);
        assert!(group.start(1, code).wait(PATIENCE).is_err());
        assert_eq!(group.state().unwrap().fatal_queues, 1 << 1);
        log.wait_for(message);
    }
}

#[test]
fn blocked_group_survives_a_reset() {
    let client = Client::open();
    let (group, [gate]) = (client.group(1), client.objects(Bits32));
    let job = group.start(0, code().wait_above(&gate, 0));
    model::wait_until_blocked_on(gate.address());
    model::force_reset();
    client.signal(&gate, 1);
    job.wait(PATIENCE).unwrap();
}

/// When a group on no slot has its wait met, Panthor makes it runnable, but looks for a slot only
/// if it is a real-time group. Any other needs a later event, and times out if none comes.
#[test]
fn more_groups_than_slots_take_turns() {
    let _behaviour = model::amend(|behaviour| behaviour.scramble_vacated = true);
    let client = Client::open();
    let [turn] = client.objects(Bits64);
    let groups = [(); 12].map(|()| Group::realtime(&client.vm, 1).unwrap());
    let submit = |(group, number): (&Group, u64)| {
        group.start(0, code().wait_above(&turn, number).add_now(&turn, 1))
    };
    // The first to get a slot have the last turns, so they must leave it and come back.
    let jobs: Vec<_> = groups.iter().zip((0..12).rev()).map(submit).collect();
    // Panthor hears of no store by the CPU.
    let starter = Group::realtime(&client.vm, 1).unwrap();
    starter.start(0, code().set_now(&turn, 1));
    for job in jobs {
        job.wait(PATIENCE).unwrap();
    }
    assert_eq!(turn.get(), 13);
}

#[test]
fn panthor_binds_again_to_another_architecture() {
    for architecture in [13, 10] {
        model::set_architecture(architecture);
        let client = Client::open();
        assert_eq!(client.vm.device().architecture(), architecture);
        let group = client.group(1);
        let job = group.start(0, code().move32(100, 0));
        assert_eq!(job.wait(PATIENCE).is_ok(), architecture == 13);
    }
}
