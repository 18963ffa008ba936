// SPDX-License-Identifier: GPL-2.0

//! The lines under a thread's name.

use super::fact::Fact;
use super::line::{detail, Key, Line, Sink};
use super::phrases::Duration;
use crate::analysis::snapshot::thread::{Point, Thread};
use crate::analysis::snapshot::{QueueId, Selection};
use core::fmt::{self, Write};

/// The most points that are named for one thread.
const POINTS: usize = 4;

pub(super) fn introduce(sink: &mut impl Sink, thread: &Thread) -> fmt::Result {
    let QueueId::Thread { tid, .. } = thread.queue.id else {
        return Ok(());
    };
    detail(sink, Key::Thread, &|out| {
        write!(out, "{} (tid {tid})", thread.name)?;
        let slept = thread.queue.progress.still_ms.map(Duration);
        slept.map_or(Ok(()), |slept| {
            write!(out, ", which has waited for {slept}")
        })
    })
}

pub(super) fn explain_points(sink: &mut impl Sink, points: &[Point]) -> fmt::Result {
    for (index, point) in points.iter().take(POINTS).enumerate() {
        sink.take(Line::Detail {
            key: if index == 0 {
                Key::WaitsFor
            } else {
                Key::AndFor
            },
            text: &|out| write_point(out, point),
            remark: Some(&|out| match (point.wanted, point.submitted) {
                (0, _) => out.write_str("it has none"),
                (_, 0) => out.write_str("no point has been submitted"),
                (_, last) => write!(out, "the last point submitted is {last}"),
            }),
        })?;
        sink.take(Line::Fact(&Fact::Holders {
            processes: point.holders,
            has_more: point.has_more_holders,
        }))?;
    }
    match points.len().saturating_sub(POINTS) {
        0 => Ok(()),
        more => detail(sink, Key::AndFor, &|out| write!(out, "{more} more")),
    }
}

/// Says so if one process's threads lack different things, of which one may follow from another.
pub(super) fn note_held_submissions(
    sink: &mut impl Sink,
    threads: &[Thread],
    shown: Selection<'_>,
) -> fmt::Result {
    let lacking = threads
        .iter()
        .filter(|thread| thread.queue.awaited.is_empty() && shown(&thread.queue));
    let lacks = lacking
        .filter_map(|thread| Some((thread.queue.process.pid, thread.points.first()?.object)));
    if !(lacks.clone().zip(lacks.skip(1))).any(|(a, b)| a.0 == b.0 && a.1 != b.1) {
        return Ok(());
    }
    sink.take(Line::Note(&|out| {
        out.write_str(
            "Vulkan holds back a submission until its waits are submitted, so one thread may \
             lack what another thread of its process is waiting to submit.",
        )
    }))
}

fn write_point(out: &mut dyn Write, point: &Point) -> fmt::Result {
    match point.wanted {
        0 => out.write_str("a fence in "),
        wanted => write!(out, "point {wanted} of "),
    }?;
    match point.handle {
        Some(handle) => write!(out, "the sync object with handle {handle}"),
        None => out.write_str("a sync object whose handle is not known"),
    }
}
