// SPDX-License-Identifier: GPL-2.0

//! Imported memory: the call, the ways in which it ends, and who wakes whom.

mod calls;
mod closing;
mod gpu_waits;
mod kcpu_waits;
mod stock;

use guest_support::kbase::{Context, Object, Queue, Status, SyncFile};
use guest_support::model::Client;
use guest_support::sharing::Shared;
use panthor_client::CpuCaching;

const CACHINGS: [CpuCaching; 2] = [CpuCaching::WriteCombined, CpuCaching::WriteBack];

fn open(caching: CpuCaching) -> (Client, Context, Shared) {
    let (client, context) = (Client::open(), Context::new().unwrap());
    let shared = Shared::new(&client, &context, caching);
    (client, context, shared)
}

/// Blocks `queue` until `object` grows, and returns a fence behind that wait.
#[track_caller]
fn block(queue: &Queue, object: Object<'_>) -> SyncFile {
    queue.cqs_wait(object, object.value() as u32).unwrap();
    let fence = queue.fence_signal().unwrap();
    assert_eq!(fence.status(), Status::Pending);
    fence
}

/// Returns the lines of the kernel's list of probes that are on Panthor's sync updates.
fn sync_probes() -> Vec<String> {
    let list = std::fs::read_to_string("/sys/kernel/debug/kprobes/list").unwrap();
    let is_ours = |line: &&str| line.contains(" sync_upd_work+") || line.contains("_fw_events+");
    list.lines().filter(is_ours).map(str::to_owned).collect()
}
