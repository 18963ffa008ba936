// SPDX-License-Identifier: GPL-2.0

//! The lines of `csf_sync`.

use super::snapshot::{
    Action, Fence, FenceStatus, Operation, Queue, QueueId, Selection, Snapshot, SyncAccess, SyncOp,
};
use core::fmt::{self, Write};

/// Writes the lines of the queues that `shown` accepts.
pub fn write(out: &mut dyn Write, snapshot: &Snapshot, shown: Selection<'_>) -> fmt::Result {
    snapshot
        .in_order(shown)
        .try_for_each(|queue| write_queue(out, queue, usize::MAX))
}

/// Writes the first `limit` operations of `queue`, and its `truncated:` line if it has one.
pub fn write_queue(out: &mut dyn Write, queue: &Queue, limit: usize) -> fmt::Result {
    for operation in queue.operations.iter().take(limit) {
        write_operation(out, queue, operation)?;
    }
    match queue.truncated {
        Some(reason) => writeln!(out, "queue:{} truncated:{reason}", queue.id),
        None => Ok(()),
    }
}

fn write_operation(out: &mut dyn Write, queue: &Queue, operation: &Operation) -> fmt::Result {
    let exec = if operation.started { 'S' } else { 'P' };
    write!(out, "queue:{} exec:{exec} cmd:", queue.id)?;
    match &operation.action {
        Action::Sync(access) => write_sync(out, queue, access)?,
        Action::FenceWait { fence, .. } => write_fence(out, "FENCE_WAIT", fence)?,
        Action::FenceSignal(fence) => write_fence(out, "FENCE_SIGNAL", fence)?,
        Action::ErrorBarrier => out.write_str("ERROR_BARRIER")?,
    }
    if operation.conditional {
        out.write_str(" path:conditional")?;
    }
    out.write_char('\n')
}

fn write_sync(out: &mut dyn Write, queue: &Queue, access: &SyncAccess) -> fmt::Result {
    let live = access.live.map(|live| live.value);
    let (op, argument) = match access.op {
        SyncOp::WaitLe => ("le", access.argument),
        SyncOp::WaitGt => ("gt", access.argument),
        SyncOp::WaitGe => ("ge", access.argument),
        SyncOp::Set => ("set", access.argument),
        SyncOp::Add => ("add", access.argument),
        SyncOp::Increment => (
            "set",
            live.map(|value| value.wrapping_add(1) & access.width.max_value()),
        ),
        SyncOp::WaitUnknown | SyncOp::UpdateUnknown => ("??", access.argument),
    };

    let (gap, digits) = match queue.id {
        QueueId::Kcpu { .. } => {
            let kind = if access.op.is_wait() { "WAIT" } else { "SET" };
            write!(out, "CQS_{kind}_OPERATION")?;
            (" ", access.width.bits() as usize / 4)
        }
        QueueId::Gpu { .. } => {
            let kind = match access.op {
                op if op.is_wait() => "WAIT",
                SyncOp::Add => "ADD",
                _ => "SET",
            };
            match queue.stream.and_then(|stream| stream.slot) {
                Some(slot) => write!(out, "SYNC_{kind} slot:{slot}")?,
                None => write!(out, "SYNC_{kind} slot:-")?,
            }
            ("", 16)
        }
    };
    write!(
        out,
        " obj:{} live_value:{} | op:{op} arg_value:{gap}{}",
        Hex(access.address, 16),
        Hex(live, 16),
        Hex(argument, digits)
    )
}

fn write_fence(out: &mut dyn Write, command: &str, fence: &Fence) -> fmt::Result {
    write!(
        out,
        "{command} obj:0x{:016x} live_value:0x{:08x} | timeline_name:{} \
         timeline_context:0x{:016x} fence_seqno:0x{:016x}",
        fence.token,
        u8::from(fence.status != FenceStatus::Pending),
        fence.timeline,
        fence.id.context,
        fence.id.seqno
    )?;
    match fence.status {
        FenceStatus::Failed(errno) => write!(out, " status:{errno}"),
        FenceStatus::Pending | FenceStatus::Signalled => Ok(()),
    }
}

/// A number that may be unknown, and how many digits to pad it to.
pub(super) struct Hex(pub(super) Option<u64>, pub(super) usize);

impl fmt::Display for Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(Some(value), digits) => write!(f, "0x{value:0digits$x}"),
            Self(None, _) => f.write_str("(unavailable)"),
        }
    }
}
