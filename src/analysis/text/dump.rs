// SPDX-License-Identifier: GPL-2.0

//! The lines of `csf_sync`.

use crate::analysis::snapshot::{
    Action, Fence, FenceStatus, Queue, QueueId, Selection, Snapshot, SyncAccess, SyncOp, Width,
};
use core::fmt::{self, Write};

/// What stands in for a number that cannot be known.
const UNAVAILABLE: &str = "(unavailable)";

/// Holds the longest line of a sync operation.
type SyncLine = Line<192>;

/// Writes the lines of the queues that `shown` accepts.
pub fn write(out: &mut dyn Write, snapshot: &Snapshot, shown: Selection<'_>) -> fmt::Result {
    snapshot
        .in_order(shown)
        .try_for_each(|queue| write_queue(out, queue, usize::MAX))
}

/// Writes the first `limit` operations of `queue`, and its `truncated:` line if it has one.
pub fn write_queue(out: &mut dyn Write, queue: &Queue, limit: usize) -> fmt::Result {
    let mut line = SyncLine::default();
    write!(line, "queue:{} exec:", queue.id)?;
    let start = line.len;
    let mut slot = Line::<16>::default();
    match (queue.id, queue.stream.and_then(|stream| stream.slot)) {
        (QueueId::Kcpu { .. } | QueueId::Thread { .. }, _) => {}
        (_, Some(number)) => write!(slot, " slot:{number}")?,
        (_, None) => slot.write_str(" slot:-")?,
    }

    for operation in queue.operations.iter().take(limit) {
        line.len = start;
        line.write_str(if operation.started {
            "S cmd:"
        } else {
            "P cmd:"
        })?;
        // A fence's line may be longer than the buffer, so its middle goes straight out.
        match &operation.action {
            Action::Sync(access) => write_sync(&mut line, queue.id, slot.bytes(), access)?,
            Action::FenceWait { fence, .. } => write_fence(line.flush(out)?, "FENCE_WAIT", fence)?,
            Action::FenceSignal(fence) => write_fence(line.flush(out)?, "FENCE_SIGNAL", fence)?,
            Action::ErrorBarrier => line.write_str("ERROR_BARRIER")?,
        }
        if operation.conditional {
            line.write_str(" path:conditional")?;
        }
        line.write_str("\n")?;
        line.flush(out)?;
        line.flushed = 0;
    }
    match queue.truncated {
        Some(reason) => writeln!(out, "queue:{} truncated:{reason}", queue.id),
        None => Ok(()),
    }
}

#[inline(always)]
fn write_sync(
    line: &mut SyncLine,
    queue: QueueId,
    slot: &[u8],
    access: &SyncAccess,
) -> fmt::Result {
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
    let is_kcpu = matches!(queue, QueueId::Kcpu { .. });
    match (is_kcpu, access.op) {
        (true, op) if op.is_wait() => line.write_str("CQS_WAIT_OPERATION")?,
        (true, _) => line.write_str("CQS_SET_OPERATION")?,
        (false, op) if op.is_wait() => line.write_str("SYNC_WAIT")?,
        (false, SyncOp::Add) => line.write_str("SYNC_ADD")?,
        (false, _) => line.write_str("SYNC_SET")?,
    }
    line.push(slot)?;
    line.write_str(" obj:")?;
    line.push_hex(access.address, Width::Bits64)?;
    line.write_str(" live_value:")?;
    line.push_hex(live, Width::Bits64)?;
    line.write_str(" | op:")?;
    line.write_str(op)?;
    line.write_str(" arg_value:")?;
    if is_kcpu {
        line.write_str(" ")?;
    }
    line.push_hex(argument, if is_kcpu { access.width } else { Width::Bits64 })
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

/// Puts a line together. A dump has 100,000, and `core::fmt` takes thousands of instructions for each.
struct Line<const CAPACITY: usize> {
    bytes: [u8; CAPACITY],
    len: usize,
    /// How many of the bytes have been passed on.
    flushed: usize,
}

impl<const CAPACITY: usize> Default for Line<CAPACITY> {
    fn default() -> Self {
        Self {
            bytes: [0; CAPACITY],
            len: 0,
            flushed: 0,
        }
    }
}

impl<const CAPACITY: usize> Line<CAPACITY> {
    fn bytes(&self) -> &[u8] {
        self.bytes.get(self.flushed..self.len).unwrap_or_default()
    }

    #[inline(always)]
    fn push(&mut self, bytes: &[u8]) -> fmt::Result {
        let room = self
            .bytes
            .get_mut(self.len..)
            .and_then(|rest| rest.get_mut(..bytes.len()));
        room.ok_or(fmt::Error)?.copy_from_slice(bytes);
        self.len += bytes.len();
        Ok(())
    }

    /// Appends a number with the digits of `width`, or with all 16 if it needs more.
    #[inline(always)]
    fn push_hex(&mut self, value: Option<u64>, width: Width) -> fmt::Result {
        let Some(value) = value else {
            return self.write_str(UNAVAILABLE);
        };
        self.write_str("0x")?;
        if width == Width::Bits64 || value > width.max_value() {
            self.push(&hex_digits((value >> 32) as u32))?;
        }
        self.push(&hex_digits(value as u32))
    }

    /// Passes what is new on to `out`, and returns that.
    fn flush<'o>(&mut self, out: &'o mut dyn Write) -> Result<&'o mut dyn Write, fmt::Error> {
        out.write_str(core::str::from_utf8(self.bytes()).map_err(|_| fmt::Error)?)?;
        self.flushed = self.len;
        Ok(out)
    }
}

impl<const CAPACITY: usize> Write for Line<CAPACITY> {
    #[inline(always)]
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes())
    }
}

#[inline(always)]
fn hex_digits(value: u32) -> [u8; 8] {
    core::array::from_fn(|index| b"0123456789abcdef"[(value >> (28 - 4 * index)) as usize % 16])
}

/// A number that may be unknown, and how many digits to pad it to.
pub(super) struct Hex(pub(super) Option<u64>, pub(super) usize);

impl fmt::Display for Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(Some(value), digits) => write!(f, "0x{value:0digits$x}"),
            Self(None, _) => f.write_str(UNAVAILABLE),
        }
    }
}
