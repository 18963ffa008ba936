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
