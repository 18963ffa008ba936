// SPDX-License-Identifier: GPL-2.0

//! Queues of asynchronous VM_BIND operations.

use gpu_stream::{Assembler, Width};
use guest_support::gpu::open;
use guest_support::kbase::SwTimeline;
use guest_support::kmsg::KernelLog;
use guest_support::model::{Code, Start};
use guest_support::report::Report;
use guest_support::PATIENCE;
use panthor_client::Vm;
use std::os::fd::AsFd;

#[test]
fn a_job_behind_binds_leads_through_them_to_the_root() {
    let (client, context) = open();
    let (first, last, [gate]) = (
        client.group(1),
        client.group(1),
        client.objects(Width::Bits32),
    );
    let other_vm = Vm::new(client.vm.device()).unwrap();
    let job = first.start(0, Assembler::new().wait_above(&gate, 0));
    let bind = other_vm.bind_after(job.as_fd()).unwrap();
    let bind = client.vm.bind_after(bind.as_fd()).unwrap();
    let job = last
        .submit_after(0, &Assembler::new(), &[bind.as_fd()])
        .unwrap();

    let report = Report::holding("verdict:no-writer");
    let [root, second, third, victim] =
        ["1-0", "0-2", "0-1", "2-0"].map(|queue| format!("GPU-{}-{queue}", context.id));
    report.assert_says("verdict:", &[&root]);
    let chain = format!("{victim} -> {third} -> {second} -> {root}");
    assert!(report.lines("chain:").contains(&&*chain), "{}", report.0);
    let binds = [1, 2].map(|id| format!("the VM_BIND queue of address space {id}, with 1 pending"));
    assert_eq!(report.lines("binds:"), binds);
    client.signal(&gate, 1);
    job.wait(PATIENCE).unwrap();
    assert!(context.why().starts_with("idle: "));
}

#[test]
fn a_bind_that_waits_for_another_driver_is_the_root_of_one_report() {
    for has_victim in [false, true] {
        let mut log = KernelLog::with_timeout(500);
        let (client, context) = open();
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

        let report = log.report_of("no-progress");
        report.assert_says(
            "verdict:",
            &[&format!("foreign-fence GPU-{}-0-1 of ", context.id)],
        );
        assert!(
            report.lines("waits for:")[0].contains("sw_sync"),
            "{}",
            report.0
        );
        assert_eq!(report.queues("victim").len(), usize::from(has_victim));
        foreign.advance(1).unwrap();
        bind.wait(PATIENCE).unwrap();
    }
}
