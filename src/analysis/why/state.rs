// SPDX-License-Identifier: GPL-2.0

//! The lines under a queue's name: what it waits for, and the state that it is in.

use super::super::dump::Hex;
use super::super::snapshot::{
    Action, Fence, FenceStatus, Health, Queue, Stream, SyncAccess, SyncOp,
};
use super::super::verdict::{Awaited, Hold};
use super::phrases::{Condition, Duration};
use core::fmt::{self, Write};

/// The most fences of one wait, and the most objects in error, that are named for one queue.
const LIST_LENGTH: usize = 4;

pub(super) fn write_wait(out: &mut dyn Write, hold: &Hold<'_>) -> fmt::Result {
    let waits = if hold.ahead { "will wait" } else { "waits" };
    match hold.awaited {
        None => Ok(()),
        Some(Awaited::Object(wait)) => write_object(out, waits, wait),
        Some(Awaited::Fences(fences)) => write_fences(out, waits, "", fences),
        Some(Awaited::Dependencies(fences)) => {
            write_fences(out, waits, ", with a job held off the ring,", fences)
        }
    }
}

fn write_object(out: &mut dyn Write, waits: &str, wait: &SyncAccess) -> fmt::Result {
    let relation = match wait.op {
        SyncOp::WaitLe => "<=",
        SyncOp::WaitGt => ">",
        SyncOp::WaitGe => ">=",
        _ => "in an undefined relation to",
    };
    let (bits, address) = (wait.width.bits(), Hex(wait.address, 16));
    write!(
        out,
        "    {waits} for the {bits}-bit object {address} to be {relation} "
    )?;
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
    if wait.inferred {
        out.write_str("; an operand is inferred from PanVK's conventions")?;
    }
    out.write_char('\n')
}

fn write_fences(out: &mut dyn Write, waits: &str, how: &str, fences: &[Fence]) -> fmt::Result {
    for (index, fence) in fences.iter().take(LIST_LENGTH).enumerate() {
        match index {
            0 => write!(out, "    {waits}{how} for fence {}", fence.id)?,
            _ => write!(out, "    and for fence {}", fence.id)?,
        }
        if !fence.driver.as_bytes().is_empty() {
            write!(out, " of driver {}", fence.driver)?;
        }
        write!(out, " on timeline {}", fence.timeline)?;
        match fence.status {
            FenceStatus::Pending => writeln!(out)?,
            FenceStatus::Signalled => writeln!(out, "; it has signalled")?,
            FenceStatus::Failed(errno) => writeln!(out, "; it has failed with {errno}")?,
        }
    }
    match fences.len().saturating_sub(LIST_LENGTH) {
        0 => Ok(()),
        more => writeln!(out, "    and for {more} more"),
    }
}

pub(super) fn write_state(out: &mut dyn Write, queue: &Queue) -> fmt::Result {
    if queue.health != Health::Fine {
        writeln!(out, "    {}", Condition(queue.health))?;
    }
    write_error_words(out, queue)?;
    if let Some(still) = queue.progress.still_ms {
        write!(out, "    last moved {} ago", Duration(still))?;
        match queue.progress.age_ms {
            Some(age) => writeln!(out, "; its oldest work is {} old", Duration(age))?,
            None => writeln!(out)?,
        }
    } else if let Some(age) = queue.progress.age_ms {
        writeln!(out, "    its oldest work is {} old", Duration(age))?;
    }
    if let Some(stream) = &queue.stream {
        write_stream(out, stream)?;
    }
    match queue.truncated {
        Some(reason) => writeln!(out, "    its operations are cut short ({reason})"),
        None => Ok(()),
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
            return writeln!(out, "    further objects carry error words");
        };
        *free = Some(access.address);
        let address = Hex(access.address, 16);
        write!(out, "    object {address} carries error word {error:#010x}")?;
        if access.op.is_wait() && access.propagates_error {
            out.write_str(", which the wait inherits")?;
        }
        out.write_char('\n')?;
    }
    Ok(())
}

fn write_stream(out: &mut dyn Write, stream: &Stream) -> fmt::Result {
    match stream.slot {
        Some(slot) => write!(out, "    on slot {slot}")?,
        None => out.write_str("    on no slot")?,
    }
    if stream.size != 0 {
        write!(
            out,
            "; ring extract {:#x}, insert {:#x}, size {:#x}",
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
