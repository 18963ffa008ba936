// SPDX-License-Identifier: GPL-2.0

//! When a GPU wait notices a KCPU set, and the chain that passes through both.

use super::open;
use gpu_stream::Assembler;
use guest_support::kbase::Status;
use guest_support::model::{self, power, Client, Code, Start};
use guest_support::sharing::{nudge, Chain, Link, Shared};
use guest_support::PATIENCE;
use panthor_client::CpuCaching::WriteCombined;
use panthor_client::{Group, Job};
use std::thread;
use std::time::Duration;

/// Many of Panthor's ticks, and of the model's tests of a wait.
const A_WHILE: Duration = Duration::from_millis(300);

fn block_group(group: Group, shared: &Shared, index: usize) -> (Group, Job, u64) {
    let gate = shared.for_gpu(index);
    let job = group.start(0, Assembler::new().wait_above(&gate, 0));
    (group, job, model::wait_until_blocked_on(gate.address()).id)
}

#[test]
fn on_a_slot_the_firmware_notices() {
    let ((client, context, shared), _awake) = (open(WriteCombined), power::keep_awake());
    let (_group, job, _) = block_group(client.group(1), &shared, 0);
    context
        .queue()
        .unwrap()
        .cqs_set(shared.for_kcpu(0))
        .unwrap();
    job.wait(A_WHILE).unwrap();
}

#[test]
fn a_sleeping_gpu_notices_nothing_until_a_job_comes() {
    let (client, context, shared) = open(WriteCombined);
    let (group, job, _) = block_group(client.group(1), &shared, 0);
    power::wait_until_asleep();
    let before = model::counters();
    context
        .queue()
        .unwrap()
        .cqs_set(shared.for_kcpu(0))
        .unwrap();
    thread::sleep(A_WHILE);
    assert_eq!((job.status().unwrap(), model::counters()), (0, before));
    nudge(&group, &[]);
    job.wait(A_WHILE).unwrap();
}

/// Sets what a group on no slot waits for. Its job must wait until `wake` has used a spare group.
fn wake_off_slot(new_group: fn(&Client) -> Group, wake: fn(&Group)) {
    const MORE_THAN_SLOTS: usize = 10;
    let ((client, context, shared), _awake) = (open(WriteCombined), power::keep_awake());
    let nudger = client.group(1);
    let groups: Vec<_> = (0..MORE_THAN_SLOTS)
        .map(|i| block_group(new_group(&client), &shared, i))
        .collect();
    thread::sleep(A_WHILE);
    let index = groups
        .iter()
        .position(|(.., id)| model::group(*id).slot.is_none())
        .unwrap();
    let (_, job, _) = &groups[index];
    context
        .queue()
        .unwrap()
        .cqs_set(shared.for_kcpu(index))
        .unwrap();
    thread::sleep(A_WHILE);
    assert_eq!(job.status().unwrap(), 0);
    wake(&nudger);
    job.wait(A_WHILE).unwrap();
}

#[test]
fn off_its_slot_a_real_time_group_waits_for_another_groups_job() {
    wake_off_slot(
        |client| Group::realtime(&client.vm, 1).unwrap(),
        |spare| drop(nudge(spare, &[])),
    );
}

/// The first job's end makes the group runnable, but perhaps only after the scheduler's last run.
#[test]
fn off_its_slot_an_ordinary_group_may_need_a_later_job_too() {
    wake_off_slot(
        |client| client.group(1),
        |spare| {
            nudge(spare, &[]).wait(PATIENCE).unwrap();
            thread::sleep(A_WHILE);
            nudge(spare, &[]);
        },
    );
}

#[test]
fn the_usual_chain_runs_to_its_end() {
    let chain = Chain::start(None);
    assert_eq!(chain.end.wait(PATIENCE), Status::Signalled);
    chain.job.wait(PATIENCE).unwrap();
}

#[test]
fn the_chain_stops_at_a_missing_link() {
    for (link, reached) in Link::ALL.into_iter().zip([(0, 0), (0, 0), (1, 0), (1, 1)]) {
        let chain = Chain::start(Some(link));
        assert_eq!(chain.end.wait(A_WHILE), Status::Pending, "{link:?}");
        let gate = chain.shared.for_gpu(Chain::TO_GPU);
        assert_eq!(
            (gate.get(), chain.job.status().unwrap()),
            reached,
            "{link:?}"
        );
    }
}
