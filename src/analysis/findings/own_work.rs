// SPDX-License-Identifier: GPL-2.0

//! Judges a queue that waits for nothing but its own work.
//!
//! A job that stays unfinished may hold one shader that never ends, or many that do. The status words
//! look the same for both, so it takes other evidence to tell: see [`JobProgress`].

use super::verdict::{Cause, Diagnosis, Gap, Verdict};
use crate::analysis::snapshot::incident::{JobProgress, QueueDetails, Timeout};
use crate::analysis::snapshot::work::WorkKind;
use crate::analysis::snapshot::{Health, Queue};

pub(super) fn judge(queue: &Queue) -> Diagnosis {
    // The report of a timeout shows the queue as it was before Panthor ended it, so there only the
    // details tell of the timeout.
    let details = queue.details.as_deref();
    let timed_out = queue.health == Health::TimedOut
        || details.is_some_and(|details| details.timeout.is_some());
    match (queue.progress.moving, details) {
        (Some(true), _) if !timed_out => Diagnosis::certain(Verdict::Running),
        (None, _) if !timed_out => Diagnosis::unknown(Gap::Movement),
        (_, None) => Diagnosis::certain(Verdict::Stalled),
        (_, Some(details)) => judge_unfinished_job(details, timed_out),
    }
}

/// Returns whether the queue's tiler has been refused memory for a draw that is still unfinished.
pub(super) fn lacks_heap(details: &QueueDetails) -> bool {
    let may_draw = details.work.is_none_or(|work| {
        (work.suspects)
            .is_some_and(|suspects| suspects.kind == WorkKind::Draw || suspects.has_others)
    });
    details.heap.is_some() && details.job_progress != JobProgress::Advancing && may_draw
}

fn judge_unfinished_job(details: &QueueDetails, timed_out: bool) -> Diagnosis {
    let stalled = Diagnosis::certain(Verdict::Stalled);
    let moving = match timed_out {
        true => Diagnosis::of(Cause::LongJob),
        false => Diagnosis::certain(Verdict::Running),
    };
    if lacks_heap(details) {
        return Diagnosis::of(Cause::TilerHeap);
    }
    let suspects = details.work.map(|work| work.suspects);
    if let Some(Timeout::Progress(late)) = details.timeout {
        let is_late = suspects
            .flatten()
            .is_some_and(|suspects| Some(suspects.kind) == late);
        return if is_late {
            Diagnosis::of(Cause::Shader)
        } else {
            stalled
        };
    }
    if details.job_progress == JobProgress::Advancing {
        return moving;
    }
    let Some(work) = details.work.filter(|work| work.suspects.is_some()) else {
        return stalled;
    };
    let unexplained = Diagnosis {
        cause: timed_out.then_some(Cause::Timeout),
        ..Diagnosis::unknown(Gap::Movement)
    };
    // If the job is still at its first piece of work, all its time has gone into that one piece.
    let is_at_first = !work.has_wait
        && (work.total == 1
            || (work.suspects).is_some_and(|suspects| suspects.last == 1 && work.done == Some(0)));
    match details.job_progress {
        // If the queue's position is not known, that piece may never have been started.
        _ if is_at_first && work.done.is_some() => Diagnosis::of(Cause::Shader),
        _ if is_at_first && !timed_out => stalled,
        _ if is_at_first => unexplained,
        JobProgress::Still => Diagnosis::of(Cause::Shader),
        JobProgress::TimerSilent | JobProgress::Advancing => moving,
        JobProgress::Unseen => unexplained,
    }
}
