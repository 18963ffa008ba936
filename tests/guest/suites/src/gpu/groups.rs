// SPDX-License-Identifier: GPL-2.0

//! Every group is found, wherever it is, and named rightly.

use gpu_stream::Width::Bits32;
use guest_support::debugfs::{self, Context};
use guest_support::dump::Dump;
use guest_support::gpu::{code, context_of, open, Power};
use guest_support::hang::GpuHang;
use guest_support::model::{self, power, Client, Code, Start};
use guest_support::truth::assert_blocked_as;
use guest_support::wait_until;
use std::io::{BufRead, BufReader};
use std::process::{self, Command, Stdio};

#[test]
fn group_on_no_slot_is_listed_and_the_gpu_sleeps_on() {
    let (client, context) = open();
    let hang = GpuHang::new(&client);
    power::wait_until_asleep();
    let before = model::counters();
    let first = format!(
        "queue:GPU-{}-{}-0 exec:S cmd:SYNC_WAIT slot:- obj:{:#018x} live_value:{zero:#018x} | op:gt arg_value:{zero:#018x}",
        context.id,
        hang.group.handle(),
        hang.gate.address(),
        zero = 0
    );
    assert_eq!(context.csf_sync().lines().next(), Some(first.as_str()));
    assert!(context.why().contains("verdict:no-writer"));
    assert!(debugfs::read("report").contains(&first));
    assert!(power::is_asleep());
    assert_eq!(model::counters(), before);

    hang.release(&client);
    assert_eq!(context.csf_sync(), "");
}

/// Panthor tests a queue's second wait against the object of its first, and so unblocks it.
#[test]
fn second_hang_of_a_queue_is_shown_too() {
    let (client, context) = open();
    let hang = GpuHang::new(&client);
    power::wait_until_asleep();
    hang.release(&client);

    let [gate] = client.objects(Bits32);
    hang.group.start(0, code().wait_above(&gate, 0));
    model::wait_until_blocked_on(gate.address());
    Power::Asleep.during(hang.id, |state| {
        assert_blocked_as(&Dump::read(context).lines(), &state, 0);
    });
}

#[test]
fn group_on_a_slot_is_read_through_the_registers() {
    let (client, context) = open();
    let hang = GpuHang::new(&client);
    Power::Awake.during(hang.id, |_| {
        let before = model::counters().table_reads;
        hang.assert_shown(context, Power::Awake);
        assert!(model::counters().table_reads > before);
    });
}

#[test]
fn twelve_groups_on_eight_slots_have_their_true_slots_and_handles() {
    let (client, context) = open();
    // Leaves a gap, so that handles are not positions.
    let gap = client.group(1);
    let _awake = power::keep_awake();
    let hangs = [(); 12].map(|()| GpuHang::new(&client));
    drop(gap);

    let (groups, dump) = guest_support::wait_for("the slots to stand still", || {
        let (before, dump) = (model::groups(), Dump::read(context));
        let is_fresh = before.iter().all(|group| group.queues[0].status_is_fresh);
        (is_fresh && before == model::groups()).then_some((before, dump))
    });
    assert_eq!(groups.iter().filter_map(|group| group.slot).count(), 8);
    for hang in &hangs {
        // The model knows of the destroyed group until Panthor has freed its memory.
        let state = groups.iter().find(|group| group.id == hang.id).unwrap();
        assert_blocked_as(&dump.queue(hang.group.handle(), 0), state, 0);
    }
    assert!(dump.lines().is_sorted_by_key(|line| line.group), "{dump}");
}

#[test]
fn twenty_groups_of_four_processes_appear_with_no_register_access() {
    let processes = [(); 4].map(|()| {
        let mut command = Command::new("blocked-groups");
        command
            .arg("5")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let waits: Vec<_> = lines.take(5).map(Result::unwrap).collect();
        (process, waits)
    });
    wait_until("twenty groups to block", || {
        model::groups()
            .iter()
            .filter_map(|group| group.queues[0].wait())
            .count()
            == 20
    });
    power::wait_until_asleep();

    let before = model::counters();
    for (process, waits) in &processes {
        let context = context_of(process.id());
        let mut lines = Dump::read(context).lines();
        lines.retain(|line| line.started);
        for line in &lines {
            let owner = (line.context, line.argument, line.slot);
            assert_eq!(owner, (context.id, Some(process.id().into()), None));
        }
        let shown = lines
            .iter()
            .map(|line| format!("{} {}", line.group, line.object.unwrap()));
        assert_eq!(&Vec::from_iter(shown), waits);
        assert!(context
            .why()
            .contains(&format!("blocked-groups (pid {})", process.id())));
    }
    assert!(power::is_asleep());
    assert_eq!(model::counters(), before);

    for (mut process, _) in processes {
        assert!(process.wait().unwrap().success());
    }
}

#[test]
fn each_client_has_a_directory_for_as_long_as_it_is_open() {
    let (first, first_context) = open();
    assert_eq!(first_context.csf_sync(), "");
    let second = Client::open();
    wait_until("a second context", || Context::of(process::id()).len() == 2);
    let hang = GpuHang::new(&second);
    assert_eq!(first_context.csf_sync(), "");

    drop(first);
    let second_context = context_of(process::id());
    assert_ne!(second_context, first_context);
    hang.assert_shown(second_context, Power::Asleep);
    drop((hang, second));
    wait_until("no context", || Context::all().is_empty());
}
