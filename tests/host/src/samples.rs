// SPDX-License-Identifier: GPL-2.0

//! Snapshots that several tests share.

use crate::*;
use csf_core::snapshot::*;

/// Returns a snapshot with every verdict, every kind of record and awkward names.
pub fn every_verdict() -> Snapshot {
    let object = |number: u64| 0x7f_0000_0000 + 0x10 * number;
    let erring = SyncAccess {
        live: Some(LiveValue {
            value: 112,
            error: 0x4b,
            possibly_old: true,
        }),
        inferred: true,
        ..gt(object(1), 112)
    };
    let unreadable = SyncAccess {
        live: None,
        ..le(object(6), 2)
    };
    let failed = Fence {
        status: FenceStatus::Failed(-110),
        ..fence("mali", 31)
    };
    let (ours, job) = (fence("mali", 30), fence("drm_sched", 40));
    let exception = Some(0x48);
    let queues = [
        gpu(1, 0)
            .then(add(object(1), 1))
            .health(Health::Faulted { exception }),
        gpu(1, 1).then(set(object(9), 1)).health(Health::Ended),
        gpu(2, 0).started(erring).health(Health::Error),
        gpu(3, 0).job(job, &[ours]).with(|queue| {
            queue.jobs[0].scheduled = Some(fence("drm_sched", 39).id);
        }),
        kcpu(0, 0).wait_fence(job).signal(ours),
        gpu(4, 0).started(gt(object(2), 0)).then(set(object(2), 1)),
        gpu(5, 0)
            .started(narrow(gt(object(3), 0)))
            .maybe(add(object(4), 1))
            .with(|queue| {
                let stream = queue.stream.as_mut().unwrap();
                (stream.slot, stream.blocked_reason) = (Some(3), Some(3));
            }),
        gpu(5, 1).started(gt(object(4), 0)),
        gpu(6, 0).started(le(object(5), 0)),
        gpu(7, 0).job(fence("drm_sched", 41), &[]),
        kcpu(0, 1)
            .wait_merged(
                fence("dma_fence_array", 50),
                &[fence("sw sync", 51), fence("v4l2\"<\n", 52)],
            )
            .signal(failed)
            .action(Action::ErrorBarrier)
            .then(narrow(access(SyncOp::Increment, A, 1))),
        gpu(8, 0).started(unreadable).cut().with(|queue| {
            queue.space = AddressSpace::Gpu(2);
            queue.process.name = Name::new(b"a \"b\"\n\x1b[2J\xff");
        }),
        gpu(9, 0).then(set(object(7), 1)).moving(),
        gpu(9, 1).started(gt(object(7), 0)),
    ];
    snapshot(queues)
}

/// Returns `length` queues, each of which waits for the next. The last waits for nobody.
pub fn chain(length: u32) -> Snapshot {
    let object = |group: u32| 0x10 * u64::from(group);
    snapshot((0..length).map(|group| {
        gpu(group, 0)
            .started(gt(object(group + 1), 0))
            .then(set(object(group), 1))
    }))
}
