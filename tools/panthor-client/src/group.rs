// SPDX-License-Identifier: GPL-2.0

//! A group of queues.

use crate::job::Syncobj;
use crate::stream::Assembler;
use crate::uapi::*;
use crate::{Job, Vm};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

/// How long a destroyed group's jobs are given to be cancelled.
const CANCELLATION: Duration = Duration::from_secs(2);

const MESA_RING_SIZE: u32 = 64 << 10;

/// What Panthor thinks of a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupState {
    /// Whether one of its jobs timed out.
    pub timed_out: bool,
    /// Whether it was healthy until it failed to leave its slot, which also counts as a timeout.
    pub innocent: bool,
    /// The queues that had a fatal fault, as a mask.
    pub fatal_queues: u32,
}

/// A group. Dropping it cancels its jobs.
pub struct Group {
    vm: Vm,
    handle: u32,
    last_jobs: Mutex<BTreeMap<u32, Job>>,
}

impl Group {
    /// Creates a group with `queues` rings of 64 KiB, as Mesa does.
    pub fn new(vm: &Vm, queues: u32) -> io::Result<Self> {
        Self::with_ring_size(vm, queues, MESA_RING_SIZE)
    }

    /// Creates a group of real-time priority, which needs `CAP_SYS_NICE`.
    pub fn realtime(vm: &Vm, queues: u32) -> io::Result<Self> {
        Self::create(vm, queues, MESA_RING_SIZE, PRIORITY_REALTIME)
    }

    /// Creates a group whose rings have `ring_size` bytes: a power of two from 4 to 64 KiB.
    pub fn with_ring_size(vm: &Vm, queues: u32, ring_size: u32) -> io::Result<Self> {
        Self::create(vm, queues, ring_size, PRIORITY_MEDIUM)
    }

    fn create(vm: &Vm, queues: u32, ring_size: u32, priority: u8) -> io::Result<Self> {
        let queues: Vec<_> = (0..queues)
            .map(|_| QueueCreate {
                priority: 1,
                ring_size,
            })
            .collect();
        let core_masks = vm.device().core_masks();
        let create = GroupCreate {
            queues: queues[..].into(),
            core_counts: core_masks.map(|mask| mask.count_ones() as u8),
            priority,
            core_masks,
            vm: vm.id(),
            ..Default::default()
        };
        Ok(Self {
            handle: create.call(vm.device())?.handle,
            vm: vm.clone(),
            last_jobs: Mutex::default(),
        })
    }

    /// Panthor's handle for it, which its queues' names hold.
    pub fn handle(&self) -> u32 {
        self.handle
    }

    /// Asks Panthor how it is.
    pub fn state(&self) -> io::Result<GroupState> {
        let ask = GroupGetState {
            handle: self.handle,
            ..Default::default()
        };
        let answer = ask.call(self.vm.device())?;
        Ok(GroupState {
            timed_out: answer.state & 1 != 0,
            innocent: answer.state & 4 != 0,
            fatal_queues: answer.fatal_queues,
        })
    }

    /// Submits `code` as a job. If that is empty, nothing reaches the ring.
    pub fn submit(&self, queue: u32, code: &Assembler) -> io::Result<Job> {
        self.submit_after(queue, code, &[])
    }

    /// Submits `code` as a job that stays off the ring until the sync files `after` are signalled.
    pub fn submit_after(
        &self,
        queue: u32,
        code: &Assembler,
        after: &[BorrowedFd<'_>],
    ) -> io::Result<Job> {
        let address = match code.size() {
            0 => 0,
            _ => self.vm.upload(code)?,
        };
        self.submit_at(queue, address, code.size(), after)
    }

    /// Submits the `size` bytes at `address`, a multiple of 64, as a job.
    pub fn submit_at(
        &self,
        queue: u32,
        address: u64,
        size: u32,
        after: &[BorrowedFd<'_>],
    ) -> io::Result<Job> {
        let device = self.vm.device();
        let awaited = after.iter().map(|&file| Syncobj::import(device, file));
        let awaited = awaited.collect::<io::Result<Vec<_>>>()?;
        let finished = Syncobj::new(device)?;
        let waits = awaited.iter().map(|object| object.op(SYNC_WAIT));
        let syncs: Vec<_> = waits.chain([finished.op(SYNC_SIGNAL)]).collect();

        // A flush id of 0 has the caches flushed before the job.
        let jobs = [QueueSubmit {
            queue,
            size,
            address,
            syncs: syncs[..].into(),
            ..Default::default()
        }];
        GroupSubmit {
            handle: self.handle,
            pad: 0,
            jobs: jobs[..].into(),
        }
        .call(device)?;

        let job = finished.export()?;
        let last_jobs = self.last_jobs.lock();
        last_jobs
            .unwrap_or_else(PoisonError::into_inner)
            .insert(queue, job.clone());
        Ok(job)
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // This fails only if the GPU is gone.
        let _ = GroupDestroy {
            handle: self.handle,
            pad: 0,
        }
        .call(self.vm.device());
        // Panthor ends the group later, and until then may look at the objects that it waits on.
        let last_jobs = self.last_jobs.get_mut();
        for job in last_jobs.unwrap_or_else(PoisonError::into_inner).values() {
            let _ = job.wait(CANCELLATION);
        }
    }
}
