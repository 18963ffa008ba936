// SPDX-License-Identifier: GPL-2.0

//! The lines under a queue's name: what it waits for, and the state that it is in.

use super::phrases::{Condition, Duration};
use crate::analysis::findings::{Awaited, Blockage};
use crate::analysis::snapshot::{
    Action, Fence, FenceStatus, Health, Operation, Progress, Queue, Stream, SyncAccess, SyncOp,
};
use crate::analysis::text::dump::Hex;
use core::fmt::{self, Write};

/// The most fences of one wait, and the most objects in error, that are named for one queue.
const LIST_LENGTH: usize = 4;

/// A queue with more operations than these has them counted.
const FEW_OPERATIONS: usize = 64;

pub(super) fn write_wait(
    out: &mut dyn Write,
    blockage: &Blockage<'_>,
    has_widths: bool,
) -> fmt::Result {
    let Some(awaited) = blockage.awaited else {
        return Ok(());
    };
    let waits = if blockage.ahead { "will wait" } else { "waits" };
    write!(out, "    {waits} for: ")?;
    match awaited {
        Awaited::Object(wait) if has_widths => {
            write!(out, "{}-bit ", wait.width.bits())?;
            write_object(out, wait)
        }
        Awaited::Object(wait) => write_object(out, wait),
        Awaited::Fences(fences) => write_fences(out, fences, ""),
        Awaited::Dependencies(fences) => write_fences(out, fences, "; it keeps a job off the ring"),
    }
}

fn write_object(out: &mut dyn Write, wait: &SyncAccess) -> fmt::Result {
    let relation = match wait.op {
        SyncOp::WaitLe => "<=",
        SyncOp::WaitGt => ">",
        SyncOp::WaitGe => ">=",
        _ => "in an undefined relation to",
    };
    write!(out, "object {} to be {relation} ", Hex(wait.address, 16))?;
    match wait.argument {
        Some(argument) => write!(out, "{argument}")?,
        None => out.write_str("(unavailable)")?,
    }
    match wait.live {
        Some(live) if live.possibly_old => write!(
            out,
            "; it holds {} (possibly old: the GPU caches it)",
            live.value
        )?,
        Some(live) => write!(out, "; it holds {}", live.value)?,
        None => out.write_str("; its value is unavailable")?,
    }
    out.write_char('\n')
}

fn write_fences(out: &mut dyn Write, fences: &[Fence], effect: &str) -> fmt::Result {
    for (index, fence) in fences.iter().take(LIST_LENGTH).enumerate() {
        if index > 0 {
            out.write_str("    and for: ")?;
        }
        write!(out, "fence {}", fence.id)?;
        if !fence.driver.as_bytes().is_empty() {
            write!(out, " of driver {}", fence.driver)?;
        }
        write!(out, " on timeline {}", fence.timeline)?;
        match fence.status {
            FenceStatus::Pending => writeln!(out, "{effect}")?,
            FenceStatus::Signalled => writeln!(out, "; it has signalled")?,
            FenceStatus::Failed(errno) => writeln!(out, "; it has failed with {errno}")?,
        }
    }
    match fences.len().saturating_sub(LIST_LENGTH) {
        0 => Ok(()),
        more => writeln!(out, "    and for: {more} more"),
    }
}

pub(super) fn write_state(out: &mut dyn Write, queue: &Queue) -> fmt::Result {
    if queue.health != Health::Fine {
        writeln!(out, "    health: {}", Condition(queue.health))?;
    }
    write_error_words(out, queue)?;
    let is_inferred =
        |operation: &Operation| matches!(operation.action, Action::Sync(access) if access.inferred);
    if queue.operations.iter().any(is_inferred) {
        writeln!(
            out,
            "    inferred: some of its operands, from memory or from PanVK's conventions"
        )?;
    }
    write_progress(out, queue)?;
    if let Some(stream) = &queue.stream {
        write_stream(out, stream)?;
    }
    match queue.truncated {
        Some(reason) => writeln!(out, "    cut short: {reason}; more operations may follow"),
        None => Ok(()),
    }
}

fn write_progress(out: &mut dyn Write, queue: &Queue) -> fmt::Result {
    let Progress {
        still_ms, age_ms, ..
    } = queue.progress;
    match (still_ms.map(Duration), age_ms.map(Duration)) {
        (Some(still), Some(age)) => write!(
            out,
            "    progress: last moved {still} ago; its oldest work is {age} old"
        )?,
        (Some(still), None) => write!(out, "    progress: last moved {still} ago")?,
        (None, Some(age)) => write!(out, "    progress: its oldest work is {age} old")?,
        (None, None) => return Ok(()),
    }
    match queue.operations.len() {
        ..=FEW_OPERATIONS => out.write_char('\n'),
        count => writeln!(out, "; {count} operations are pending"),
    }
}

fn write_error_words(out: &mut dyn Write, queue: &Queue) -> fmt::Result {
    let mut named = [None; LIST_LENGTH];
    for operation in queue.operations.iter() {
        let Action::Sync(access) = &operation.action else {
            continue;
        };
        let error = access.live.map_or(0, |live| live.error);
        if error == 0 || named.contains(&Some(access.address)) {
            continue;
        }
        let Some(free) = named.iter_mut().find(|entry| entry.is_none()) else {
            return writeln!(out, "    error word: further objects carry one");
        };
        *free = Some(access.address);
        let address = Hex(access.address, 16);
        write!(out, "    error word: {error:#010x} in object {address}")?;
        if access.op.is_wait() && access.propagates_error {
            out.write_str(", which the wait inherits")?;
        }
        out.write_char('\n')?;
    }
    Ok(())
}

fn write_stream(out: &mut dyn Write, stream: &Stream) -> fmt::Result {
    match stream.slot {
        Some(slot) => write!(out, "    ring: on slot {slot}")?,
        None => out.write_str("    ring: on no slot")?,
    }
    if stream.size != 0 {
        write!(
            out,
            "; extract {:#x}, insert {:#x}, size {:#x}",
            stream.extract, stream.insert, stream.size
        )?;
    }
    if let Some(reason) = stream.blocked_reason {
        let name = match reason {
            0 => "none",
            1 => "scoreboard",
            2 => "progress",
            3 => "sync wait",
            4 => "deferred",
            5 => "resource",
            6 => "flush",
            _ => "undefined",
        };
        write!(out, "; blocked reason {reason} ({name})")?;
    }
    if !stream.position_known {
        out.write_str("; its place in the job is not known")?;
    }
    out.write_char('\n')
}
