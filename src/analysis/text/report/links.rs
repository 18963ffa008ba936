// SPDX-License-Identifier: GPL-2.0

//! The records of what leads from one address space or process to another: shared pages, shared
//! buffers and waiting threads.

use super::record::Record;
use crate::analysis::snapshot::thread::{Point, Thread};
use crate::analysis::snapshot::Snapshot;
use core::fmt::{self, Write};

/// Returns how many records [`write`] writes.
pub(super) fn count(snapshot: &Snapshot) -> usize {
    let of_thread = |it: &Thread| 1 + it.queue.awaited.len() + it.points.len();
    let threads: usize = snapshot.threads.iter().map(of_thread).sum();
    snapshot.aliases.0.len() + snapshot.fenced_buffers.len() + threads
}

pub(super) fn write(out: &mut dyn Write, snapshot: &Snapshot) -> fmt::Result {
    for alias in snapshot.aliases.0.iter() {
        let mut record = Record::new(out, "alias")?;
        record.space("space", alias.page.space)?;
        record.hex("page", Some(alias.page.address))?;
        record.space("first_space", alias.first.space)?;
        record.hex("first_page", Some(alias.first.address))?;
        record.end()?;
    }
    for fenced_buffer in snapshot.fenced_buffers.iter() {
        let mut record = Record::new(out, "carrier")?;
        record.field("fence", &fenced_buffer.fence)?;
        record.field("pid", &fenced_buffer.pid)?;
        record.field("handle", &fenced_buffer.handle)?;
        record.hex("size", Some(fenced_buffer.size))?;
        record.maybe(
            "label",
            fenced_buffer.label.as_ref().map(|label| label.as_word()),
        )?;
        record.end()?;
    }
    (snapshot.threads.iter()).try_for_each(|thread| write_thread(out, thread))
}

fn write_thread(out: &mut dyn Write, thread: &Thread) -> fmt::Result {
    let mut record = Record::new(out, "thread")?;
    record.field("id", &thread.queue.id)?;
    record.field("pid", &thread.queue.process.pid)?;
    record.field("process", &thread.queue.process.name)?;
    record.field("name", &thread.name)?;
    record.maybe("slept_ms", thread.queue.progress.still_ms)?;
    record.end()?;
    for fence in thread.queue.awaited.iter() {
        let mut record = Record::new(out, "thread-fence")?;
        record.fence(fence)?;
        record.end()?;
    }
    (thread.points.iter()).try_for_each(|point| write_point(out, point))
}

fn write_point(out: &mut dyn Write, point: &Point) -> fmt::Result {
    let mut record = Record::new(out, "thread-point")?;
    record.field("object", &point.object)?;
    record.maybe("handle", point.handle)?;
    record.field("wanted", &point.wanted)?;
    record.field("submitted", &point.submitted)?;
    record.list("holders", point.holders.iter().flatten(), |out, it| {
        write!(out, "{}/{}", it.pid, it.name)
    })?;
    record.flag("has_more_holders", point.has_more_holders)?;
    record.end()
}
