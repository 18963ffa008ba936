// SPDX-License-Identifier: GPL-2.0

//! The simplest hang of each kind of queue: a wait for an object that nobody sets.

use crate::dump::Dump;
use crate::gpu::{code, Power};
use crate::kbase::{Context, EventMemory, Queue, Status, SyncFile};
use crate::model::{self, Client, Code};
use crate::truth::assert_blocked_as;
use crate::{debugfs, PATIENCE};
use gpu_stream::{Assembler, Width};
use panthor_client::{Group, Job, Object};

/// A context with one queue, which waits for object 0 and would then signal a fence.
pub struct KcpuHang {
    /// The fence behind the wait.
    pub fence: SyncFile,
    /// The queue. It is dropped before the memory, whose loss would end its wait.
    pub queue: Queue,
    /// One page of objects.
    pub memory: EventMemory,
    /// The context.
    pub context: Context,
}

impl KcpuHang {
    /// Opens a context and hangs it.
    pub fn start() -> Self {
        let context = Context::new().unwrap();
        let (memory, queue) = (context.event_memory(1).unwrap(), context.queue().unwrap());
        queue.cqs_wait(memory.object32(0), 0).unwrap();
        Self {
            fence: queue.fence_signal().unwrap(),
            queue,
            memory,
            context,
        }
    }

    /// Hangs a context, and waits for the timer to fail the fence.
    #[track_caller]
    pub fn timed_out() -> Self {
        let hang = Self::start();
        hang.expect_timeout();
        hang
    }

    /// Returns its directory in debugfs.
    pub fn files(&self) -> debugfs::Context {
        debugfs::Context::own(self.context.id())
    }

    /// Waits for the timer to fail the fence.
    #[track_caller]
    pub fn expect_timeout(&self) {
        assert_eq!(self.fence.wait(PATIENCE), Status::Failed(libc::ETIMEDOUT));
    }

    /// Meets the wait.
    pub fn release(&self) {
        self.memory.object32(0).store(1);
        self.context.signal_event().unwrap();
    }

    /// Closes the context, and keeps the fence.
    pub fn into_fence(self) -> SyncFile {
        self.fence
    }
}

/// A group whose queues all wait for a gate, so that the GPU does not run what comes after.
pub struct GpuHang {
    /// The group. It is destroyed before its gate.
    pub group: Group,
    /// The object that it waits for.
    pub gate: Object,
    /// The model's number for the group.
    pub id: u64,
    jobs: Vec<Job>,
}

impl GpuHang {
    /// Hangs one queue, which would go on to set another object.
    #[track_caller]
    pub fn new(client: &Client) -> Self {
        let [next] = client.objects(Width::Bits32);
        Self::before(client, &[code().set_now(&next, 7).clone()])
    }

    /// Gives each of `tails` a queue, behind the wait, and returns once the group is blocked.
    #[track_caller]
    pub fn before(client: &Client, tails: &[Assembler]) -> Self {
        let (group, [gate]) = (
            client.group(tails.len() as u32),
            client.objects(Width::Bits32),
        );
        let submit = |(tail, queue)| group.submit(queue, code().wait_above(&gate, 0).append(tail));
        let jobs = tails
            .iter()
            .zip(0..)
            .map(submit)
            .map(Result::unwrap)
            .collect();
        let id = model::wait_until_blocked_on(gate.address()).id;
        Self {
            group,
            gate,
            id,
            jobs,
        }
    }

    /// Returns what the lines of its waits hold.
    pub fn needle(&self) -> String {
        format!("obj:{:#018x}", self.gate.address())
    }

    /// Checks that `context` shows a hang from [`Self::new`] as it is, under `power`.
    #[track_caller]
    pub fn assert_shown(&self, context: debugfs::Context, power: Power) {
        let (state, dump) = power.during(self.id, |state| (state, Dump::read(context)));
        let lines = dump.queue(self.group.handle(), 0);
        assert_blocked_as(&lines, &state, 0);
        assert_eq!(lines.len(), 3, "{dump}");
    }

    /// Opens the gate, and waits for the jobs to succeed.
    #[track_caller]
    pub fn release(&self, client: &Client) {
        client.signal(&self.gate, 1);
        self.jobs.iter().for_each(|job| job.wait(PATIENCE).unwrap());
    }
}
