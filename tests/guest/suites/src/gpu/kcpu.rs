// SPDX-License-Identifier: GPL-2.0

//! KCPU queues together with the GPU.

use gpu_stream::Width::Bits32;
use guest_support::assert_holds;
use guest_support::debugfs::Context;
use guest_support::dump::Dump;
use guest_support::gpu::{code, open, Power};
use guest_support::hang::GpuHang;
use guest_support::hang::KcpuHang;
use guest_support::kbase::Status;
use guest_support::model::{self, Code, Start};
use guest_support::{kbase, PATIENCE};
use std::os::fd::AsFd;
use std::thread::sleep;
use std::time::Duration;

/// Long enough for what is not held back to have run.
const A_WHILE: Duration = Duration::from_millis(300);

#[test]
fn kcpu_fence_holds_back_a_panthor_job() {
    let (client, context) = open();
    let (group, [written]) = (client.group(1), client.objects(Bits32));
    let hang = KcpuHang::start();

    let job = group
        .submit_after(0, code().set_now(&written, 3), &[hang.fence.as_fd()])
        .unwrap();
    sleep(A_WHILE);
    assert_eq!((job.status().unwrap(), written.get()), (0, 0));
    assert_eq!(model::groups(), []);
    let set = &Dump::read(context).lines()[0];
    assert_eq!(
        (set.started, set.object, set.argument),
        (false, Some(written.address()), Some(3))
    );
    assert_holds(&context.why(), &[&format!("-> {}", hang.queue.name())]);

    hang.release();
    job.wait(PATIENCE).unwrap();
    assert_eq!(written.get(), 3);
}

#[test]
fn panthor_job_holds_back_a_kcpu_queue() {
    let (client, _) = open();
    let (group, [gate]) = (client.group(1), client.objects(Bits32));
    let job = group.start(0, code().wait_above(&gate, 0));
    let kcpu = kbase::Context::new().unwrap();
    let (memory, queue) = (kcpu.event_memory(1).unwrap(), kcpu.queue().unwrap());
    queue.fence_wait(&job).unwrap();
    queue.cqs_set(memory.object32(0)).unwrap();
    let fence = queue.fence_signal().unwrap();

    assert_eq!(
        (fence.wait(A_WHILE), memory.object32(0).value()),
        (Status::Pending, 0)
    );
    let why = Context::own(kcpu.id()).why();
    assert_holds(&why, &[&format!("chain: {} -> GPU-", queue.name())]);

    client.signal(&gate, 1);
    assert_eq!(
        (fence.wait(PATIENCE), memory.object32(0).value()),
        (Status::Signalled, 1)
    );
}

#[test]
fn fence_of_a_job_beyond_the_cut_is_not_called_foreign() {
    const MOST_JOBS: usize = 1024;
    const UNMAPPED: u64 = 0x7000_0000_0000;

    let (client, context) = open();
    let (group, [gate]) = (client.group(1), client.objects(Bits32));
    group.start(0, code().wait_above(&gate, 0).call_buffer(UNMAPPED, 64));
    model::wait_until_blocked_on(gate.address());
    let text = context.csf_sync();
    assert!(text.ends_with(" truncated:unreadable\n"), "{text}");

    let jobs = (0..MOST_JOBS).map(|_| group.start(0, &code()));
    let kcpu = kbase::Context::new().unwrap();
    let queue = kcpu.queue().unwrap();
    queue.fence_wait(jobs.last().unwrap()).unwrap();

    let why = Context::own(kcpu.id()).why();
    assert!(why.contains(&queue.name()), "{why}");
    assert!(!why.contains("verdict:foreign-fence"), "{why}");
    let text = context.csf_sync();
    assert!(text.ends_with(" truncated:operation-limit\n"), "{text}");
}

#[test]
fn process_with_both_sees_both_in_one_file() {
    let (client, gpu_context) = open();
    let hang = GpuHang::new(&client);
    let kcpu = kbase::Context::new().unwrap();
    let (memory, queue) = (kcpu.event_memory(1).unwrap(), kcpu.queue().unwrap());
    queue.cqs_wait(memory.object32(0), 0).unwrap();

    let context = Context::own(kcpu.id());
    assert_ne!(context, gpu_context);
    hang.assert_shown(context, Power::Asleep);
    let text = context.csf_sync();
    let (first, rest) = text.split_once('\n').unwrap();
    assert!(
        first.starts_with(&format!("queue:{} exec:S cmd:CQS_WAIT", queue.name())),
        "{text}"
    );
    assert_eq!(rest, gpu_context.csf_sync());
}
