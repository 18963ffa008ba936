// SPDX-License-Identifier: GPL-2.0

//! Judges a queue that waits for nothing but its own work.
//!
//! A job that stays unfinished may hold one shader that never ends, or many that do. The status words
//! look the same for both, so it takes other evidence to tell: see [`Pace`].

use super::verdict::{Cause, Failure, Gap, Verdict};
use crate::analysis::snapshot::incident::{CloseUp, Pace, Timeout};
use crate::analysis::snapshot::work::WorkKind;
use crate::analysis::snapshot::{Health, Queue};

pub(super) fn judge(queue: &Queue) -> Cause {
    // A report of a timeout shows the queue from before its end, and adds what that told.
    let close_up = queue.close_up.as_deref();
    let timed_out =
        queue.health == Health::TimedOut || close_up.is_some_and(|it| it.timeout.is_some());
    match (queue.progress.moving, close_up) {
        (Some(true), _) if !timed_out => Cause::certain(Verdict::Running),
        (None, _) if !timed_out => Cause::unknown(Gap::Movement),
        (_, None) => Cause::certain(Verdict::Stalled),
        (_, Some(close_up)) => judge_unfinished_job(close_up, timed_out),
    }
}

/// Returns whether the queue's tiler has been refused memory for a draw that is still unfinished.
pub(super) fn lacks_heap(close_up: &CloseUp) -> bool {
    let may_draw = close_up.work.is_none_or(|work| {
        (work.suspects).is_some_and(|it| it.kind == WorkKind::Draw || it.has_others)
    });
    close_up.heap.is_some() && close_up.pace != Pace::Advancing && may_draw
}

fn judge_unfinished_job(close_up: &CloseUp, timed_out: bool) -> Cause {
    let stalled = Cause::certain(Verdict::Stalled);
    let moving = match timed_out {
        true => Cause::of(Failure::LongJob),
        false => Cause::certain(Verdict::Running),
    };
    if lacks_heap(close_up) {
        return Cause::of(Failure::TilerHeap);
    }
    let suspects = close_up.work.map(|work| work.suspects);
    if let Some(Timeout::Progress(late)) = close_up.timeout {
        let is_late = suspects.flatten().is_some_and(|it| Some(it.kind) == late);
        return if is_late {
            Cause::of(Failure::Shader)
        } else {
            stalled
        };
    }
    if close_up.pace == Pace::Advancing {
        return moving;
    }
    let Some(work) = close_up.work.filter(|work| work.suspects.is_some()) else {
        return stalled;
    };
    let unexplained = Cause {
        failure: timed_out.then_some(Failure::Timeout),
        ..Cause::unknown(Gap::Movement)
    };
    // Then all the time has gone into that one, whether or not it would ever end.
    let is_at_first = !work.has_wait
        && (work.total == 1
            || (work.suspects).is_some_and(|it| it.last == 1 && work.done == Some(0)));
    match close_up.pace {
        // Without its position, it may never have been started.
        _ if is_at_first && work.done.is_some() => Cause::of(Failure::Shader),
        _ if is_at_first && !timed_out => stalled,
        _ if is_at_first => unexplained,
        Pace::Still => Cause::of(Failure::Shader),
        Pace::TimerSilent | Pace::Advancing => moving,
        Pace::Unseen => unexplained,
    }
}
