// SPDX-License-Identifier: GPL-2.0

//! Vulkan work of real sizes, and of sizes beyond the limits.

use crate::support::gpu::*;
use crate::support::oracle::{describes, finish};
use crate::support::vulkan::{self, CommandBuffer, COMPUTE};
use csf_core::collections::list::List;
use csf_core::findings::{Analysis, Verdict};
use csf_core::snapshot::{AddressSpace, Process, Queue, QueueId, Snapshot, Truncation};
use csf_core::walk::{Budget, Walked};

/// Hangs on an event between so many dispatches. Also returns how many instructions it has.
fn hang(architecture: u8, before: usize, after: usize) -> (Gpu, u32) {
    let mut gpu = vulkan::queue(architecture);
    let mut buffer = CommandBuffer::new(&gpu);
    (buffer
        .dispatches(before)
        .wait_event(A)
        .dispatches(after)
        .end())
    .submit(&mut gpu);
    let sizes = buffer.streams.iter().map(|stream| stream.size() / 8);
    (gpu, sizes.sum())
}

/// Returns each finding's verdict, the index of its root, and how many queues it holds up.
fn findings(walked: Vec<Walked>) -> Vec<(Verdict, QueueId, usize)> {
    let queues = (0..).zip(walked).map(|(index, walked)| Queue {
        operations: walked.operations,
        truncated: walked.truncated,
        ..Queue::new(stream(index), Process::default(), AddressSpace::Gpu(0))
    });
    let snapshot = Snapshot {
        queues: List::collect(queues).unwrap(),
        ..Snapshot::default()
    };
    let analysis = Analysis::new(&snapshot).unwrap();
    (analysis.findings())
        .map(|found| {
            (
                found.diagnosis.verdict,
                found.root.id().unwrap(),
                found.members().count(),
            )
        })
        .collect()
}

fn stream(index: u8) -> QueueId {
    QueueId::Gpu {
        context: 0,
        group: 1,
        index,
    }
}

#[test]
fn ten_thousand_dispatches_are_listed_exactly_wherever_the_wait_is() {
    for architecture in [10, 13] {
        for before in [0, 5_000, 10_000] {
            let (mut gpu, instructions) = hang(architecture, before, 10_000 - before);
            let walks = [Seen::Recorded, Seen::PointerAtWait].map(|seen| gpu.walk_counting(seen));
            let executed = finish(&mut gpu, COMPUTE).unwrap();
            for (queues, steps) in walks {
                assert!(steps < 5 * instructions, "{steps} for {instructions}");
                for (walked, executed) in queues.iter().zip(&executed) {
                    assert!(walked.position_known && walked.truncated.is_none());
                    let certain = walked
                        .operations
                        .iter()
                        .filter(|listed| !listed.conditional);
                    assert_eq!(certain.clone().count(), executed.len());
                    for (listed, executed) in certain.zip(executed) {
                        assert!(describes(listed, executed) && !line(listed).contains('?'));
                    }
                }
                assert_eq!(findings(queues), [(Verdict::NoWriter, stream(2), 3)]);
            }
        }
    }
}

#[test]
fn a_secondary_buffer_may_be_called_ten_thousand_times() {
    let mut gpu = vulkan::queue(10);
    let mut secondary = CommandBuffer::new(&gpu);
    let code = &secondary.dispatches(2).end().streams[COMPUTE];
    let (address, size) = (gpu.buffer(code), code.size());
    let mut primary = CommandBuffer::new(&gpu);
    for _ in 0..10_000 {
        primary.streams[COMPUTE].call_buffer(address, size);
    }
    let walked = gpu
        .submit(COMPUTE, &primary.streams[COMPUTE])
        .walk_all(Seen::Nothing);
    assert_eq!(walked[COMPUTE].truncated, None);
    assert!(walked[COMPUTE].operations.len() > 60_000);
}

#[test]
fn past_a_limit_the_verdict_stays_whether_the_wait_is_before_the_cut_or_beyond() {
    let limits = [
        (Truncation::OperationLimit, u32::MAX, 3 * 400),
        (Truncation::StepLimit, 3 * 8_000, u32::MAX),
    ];
    for (reason, steps, operations) in limits {
        for (before, seen) in [0, 50, 1000]
            .into_iter()
            .flat_map(|n| EVERY_EVIDENCE.map(|s| (n, s)))
        {
            let (gpu, _) = hang(10, before, 1000);
            let (walked, _) = gpu.walk_with(seen, &mut Budget::new(steps, operations), |_| {});
            assert!(walked.iter().all(|queue| queue.truncated == Some(reason)));
            let compute = lines(&walked[COMPUTE]);
            assert_eq!(compute[0], "S gt32 a010 0");
            if before < 1000 {
                assert_eq!(compute[1..3], ["P add64 e020 1 inferred"; 2]);
            }
            let expected = [(Verdict::NoWriter, stream(2), 3)];
            assert_eq!(findings(walked), expected, "{before} {seen:?}");
        }
    }
}
