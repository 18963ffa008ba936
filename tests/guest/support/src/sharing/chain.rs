// SPDX-License-Identifier: GPL-2.0

//! kbase's usual chain: fence, KCPU queue, object, GPU queue, object, KCPU queue, fence.

use super::{nudge, Shared};
use crate::kbase::{Context, Queue, SwTimeline, SyncFile};
use crate::model::{power, wait_until_blocked_on, Client, Code};
use gpu_stream::Assembler;
use panthor_client::{CpuCaching, Group, Job};
use std::os::fd::AsFd;

/// A step of a [`Chain`] that can be left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// The signal of the fence that the first KCPU queue waits for.
    Fence,
    /// That queue's set of the object that the GPU waits for.
    KcpuSet,
    /// The job that wakes the GPU after that set.
    Nudge,
    /// The GPU's set of the object that the last KCPU queue waits for.
    GpuSet,
}

impl Link {
    /// All, in the chain's order.
    pub const ALL: [Self; 4] = [Self::Fence, Self::KcpuSet, Self::Nudge, Self::GpuSet];
}

/// The chain's parts, in the order in which they are dropped. It needs a kernel with `sw_sync`.
pub struct Chain {
    /// Waits for `timeline`, sets object [`Self::TO_GPU`], and lets the nudge go.
    pub first: Queue,
    /// Waits for object [`Self::FROM_GPU`], and signals `end`.
    pub last: Queue,
    /// The fence at the end.
    pub end: SyncFile,
    /// The source of the fence at the start, which is its point 1.
    pub timeline: SwTimeline,
    /// Waits for the one object, and sets the other.
    pub job: Job,
    /// The group whose only queue runs `job`.
    pub group: Group,
    /// The group that runs the nudge.
    pub nudger: Group,
    /// The objects.
    pub shared: Shared,
    /// The owner of both KCPU queues.
    pub context: Context,
    /// The owner of both groups.
    pub client: Client,
}

impl Chain {
    /// The index in `shared` of the object that the GPU waits for.
    pub const TO_GPU: usize = 0;
    /// The index of the one that it sets.
    pub const FROM_GPU: usize = 1;

    /// Builds the chain without the `missing` link, waits until all of it is blocked and the GPU is
    /// asleep, and then signals the first fence. It does not wait for what follows.
    #[track_caller]
    pub fn start(missing: Option<Link>) -> Self {
        let has = |link| missing != Some(link);
        let (client, context) = (Client::open(), Context::new().unwrap());
        let shared = Shared::new(&client, &context, CpuCaching::WriteCombined);
        let (group, nudger) = (client.group(1), client.group(1));
        let timeline = SwTimeline::new().unwrap();

        let first = context.queue().unwrap();
        first.fence_wait(timeline.fence(1).unwrap()).unwrap();
        if has(Link::KcpuSet) {
            first.cqs_set(shared.for_kcpu(Self::TO_GPU)).unwrap();
        }
        if has(Link::Nudge) {
            nudge(&nudger, &[first.fence_signal().unwrap().as_fd()]);
        }

        let (gate, mut code) = (shared.for_gpu(Self::TO_GPU), Assembler::new());
        code.wait_above(&gate, 0);
        if has(Link::GpuSet) {
            code.set_now(&shared.for_gpu(Self::FROM_GPU), 1);
        }
        let job = group.submit(0, &code).unwrap();

        let last = context.queue().unwrap();
        last.cqs_wait(shared.for_kcpu(Self::FROM_GPU), 0).unwrap();
        let end = last.fence_signal().unwrap();

        wait_until_blocked_on(gate.address());
        power::wait_until_asleep();
        if has(Link::Fence) {
            timeline.advance(1).unwrap();
        }
        Self {
            first,
            last,
            end,
            timeline,
            job,
            group,
            nudger,
            shared,
            context,
            client,
        }
    }
}
