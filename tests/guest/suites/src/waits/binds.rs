// SPDX-License-Identifier: GPL-2.0

//! Queues of asynchronous VM_BIND operations.

use cause_tests::*;
use gpu_stream::{Assembler, Width};
use guest_model::Code;
use guest_support::{debugfs, PATIENCE};
use hang_tests::Program;
use kbase::SwTimeline;
use panthor_client::Vm;
use std::os::fd::AsFd;

#[test]
fn a_job_behind_binds_leads_through_them_to_the_root() {
    watch("");
    let (client, context) = Program::open().into_parts();
    let (first, last, [gate]) = (
        client.group(1),
        client.group(1),
        client.objects(Width::Bits32),
    );
    let other_vm = Vm::new(client.vm.device()).unwrap();
    let job = first
        .submit(0, Assembler::new().wait_above(&gate, 0))
        .unwrap();
    let bind = other_vm.bind_after(job.as_fd()).unwrap();
    let bind = client.vm.bind_after(bind.as_fd()).unwrap();
    let job = last
        .submit_after(0, &Assembler::new(), &[bind.as_fd()])
        .unwrap();

    let told = Told::holding("verdict:no-writer");
    let [root, second, third, victim] =
        ["1-0", "0-2", "0-1", "2-0"].map(|it| format!("GPU-{}-{it}", context.id));
    told.assert_says("verdict:", &[&root]);
    let chain = format!("{victim} -> {third} -> {second} -> {root}");
    assert!(told.lines("chain:").contains(&&*chain), "{}", told.0);
    let binds = [1, 2].map(|it| format!("the VM_BIND queue of address space {it}, with 1 pending"));
    assert_eq!(told.lines("binds:"), binds);
    client.signal(&gate, 1);
    job.wait(PATIENCE).unwrap();
    assert!(context.why().starts_with("idle: "));
}

#[test]
fn a_bind_that_waits_for_another_driver_is_the_root_of_one_report() {
    for has_victim in [false, true] {
        let mut log = watch("");
        debugfs::write("fence_signal_timeout_ms", 500);
        let (client, context) = Program::open().into_parts();
        let (group, foreign) = (client.group(1), SwTimeline::new().unwrap());
        let bind = client
            .vm
            .bind_after(foreign.fence(1).unwrap().as_fd())
            .unwrap();
        if has_victim {
            group
                .submit_after(0, &Assembler::new(), &[bind.as_fd()])
                .unwrap();
        }

        let told = Told::once(&mut log, "no-progress");
        told.assert_says(
            "verdict:",
            &[&format!("foreign-fence GPU-{}-0-1 of ", context.id)],
        );
        assert!(
            told.lines("waits for:")[0].contains("sw_sync"),
            "{}",
            told.0
        );
        assert_eq!(told.queues("victim").len(), usize::from(has_victim));
        foreign.advance(1).unwrap();
        bind.wait(PATIENCE).unwrap();
    }
}
