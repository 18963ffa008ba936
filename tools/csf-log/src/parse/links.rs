// SPDX-License-Identifier: GPL-2.0

//! The records of shared pages, shared buffers and waiting threads.

use super::error::{not, Error, Parsed};
use super::fields::{fence_id, pair, Fields};
use super::words::{decimal, hex, name, queue_id, unescaped};
use csf_core::snapshot::name::Label;
use csf_core::snapshot::sharing::{Alias, FencedBuffer, Page};
use csf_core::snapshot::thread::{Point, Thread};
use csf_core::snapshot::{Process, Snapshot};

/// Adds one record to a snapshot.
pub(super) type Parser = fn(&mut Snapshot, Fields<'_>) -> Parsed<()>;

pub(super) fn parser(kind: &str) -> Option<Parser> {
    Some(match kind {
        "csf.alias" => alias,
        "csf.carrier" => fenced_buffer,
        "csf.thread" => thread,
        "csf.thread-fence" => {
            |snapshot, fields| Ok(last_thread(snapshot)?.queue.awaited.push(fields.fence()?)?)
        }
        "csf.thread-point" => point,
        _ => return None,
    })
}

/// Puts them in the order that a snapshot promises, whatever that of the text was.
pub(super) fn sort(snapshot: &mut Snapshot) {
    snapshot.aliases.0.sort_by_key(|alias| alias.page);
    snapshot.fenced_buffers.sort_by_key(FencedBuffer::key);
    snapshot.threads.sort_by_key(|thread| thread.queue.id);
}

fn alias(snapshot: &mut Snapshot, fields: Fields<'_>) -> Parsed<()> {
    let page = |space, address| -> Parsed<Page> {
        Ok(Page::at(fields.space(space)?, hex(fields.get(address)?)?))
    };
    Ok(snapshot.aliases.0.push(Alias {
        page: page("space", "page")?,
        first: page("first_space", "first_page")?,
    })?)
}

fn fenced_buffer(snapshot: &mut Snapshot, fields: Fields<'_>) -> Parsed<()> {
    Ok(snapshot.fenced_buffers.push(FencedBuffer {
        fence: fence_id(fields.get("fence")?)?,
        pid: decimal(fields.get("pid")?)?,
        handle: decimal(fields.get("handle")?)?,
        size: hex(fields.get("size")?)?,
        label: fields.maybe("label", |label| Ok(Label::new(&unescaped(label))))?,
    })?)
}

fn thread(snapshot: &mut Snapshot, fields: Fields<'_>) -> Parsed<()> {
    let id = queue_id(fields.get("id")?)?;
    if !id.is_thread() {
        return not(fields.get("id")?, "a thread's name");
    }
    let (name, slept_ms) = (
        name(fields.get("name")?),
        fields.maybe("slept_ms", decimal)?,
    );
    let thread = Thread::new(id, fields.process()?, name, slept_ms);
    Ok(snapshot.threads.push(thread)?)
}

fn last_thread(snapshot: &mut Snapshot) -> Parsed<&mut Thread> {
    snapshot.threads.last_mut().ok_or(Error::NoQueueRecord)
}

fn point(snapshot: &mut Snapshot, fields: Fields<'_>) -> Parsed<()> {
    let mut holders = [None; Point::HOLDERS];
    for (place, text) in holders.iter_mut().zip(fields.list("holders")) {
        let (pid, process) = pair(text, '/', "pid/name")?;
        *place = Some(Process {
            pid: decimal(pid)?,
            name: name(process),
        });
    }
    Ok(last_thread(snapshot)?.points.push(Point {
        object: decimal(fields.get("object")?)?,
        handle: fields.maybe("handle", decimal)?,
        wanted: decimal(fields.get("wanted")?)?,
        submitted: decimal(fields.get("submitted")?)?,
        holders,
        has_more_holders: fields.flag("has_more_holders")?,
    })?)
}
