// SPDX-License-Identifier: GPL-2.0

//! A buffer that both kinds of queue can reach.

use crate::kbase;
use crate::kbase::{Context, EventMemory};
use crate::model::Client;
use gpu_stream::{Assembler, Width};
use panthor_client::{Buffer, CpuCaching, Group, Job, Object};
use std::os::fd::BorrowedFd;

/// No two objects share a cache line.
const SPACING: usize = 64;

/// A buffer of a Panthor client's that a KCPU context has imported.
pub struct Shared {
    /// As the GPU has it.
    pub buffer: Buffer,
    /// As the context has it.
    pub memory: EventMemory,
}

impl Shared {
    /// Makes a zeroed buffer of one page, and imports it.
    #[track_caller]
    pub fn new(client: &Client, context: &Context, caching: CpuCaching) -> Self {
        let buffer = client.vm.exportable_buffer(1, caching).unwrap();
        let memory = context.imported_memory(buffer.export().unwrap()).unwrap();
        Self { buffer, memory }
    }

    /// Returns the 32-bit object `index`, for a GPU queue.
    pub fn for_gpu(&self, index: usize) -> Object {
        self.buffer.object((index * SPACING) as u64, Width::Bits32)
    }

    /// Returns the same object, for a KCPU queue.
    pub fn for_kcpu(&self, index: usize) -> kbase::Object<'_> {
        self.memory.object_at(index * SPACING, kbase::abi::U32)
    }
}

/// Submits a job that does nothing, behind the fences `after`. It makes Panthor test the waits of
/// other groups again.
#[track_caller]
pub fn nudge(group: &Group, after: &[BorrowedFd<'_>]) -> Job {
    let mut code = Assembler::new();
    group.submit_after(0, code.move32(0, 0), after).unwrap()
}

/// Returns the lines of the kernel's list of probes that are on Panthor's sync updates.
pub fn sync_probes() -> Vec<String> {
    let list = std::fs::read_to_string("/sys/kernel/debug/kprobes/list").unwrap();
    let is_ours = |line: &&str| line.contains(" sync_upd_work+") || line.contains("_fw_events+");
    list.lines().filter(is_ours).map(str::to_owned).collect()
}
