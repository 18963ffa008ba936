// SPDX-License-Identifier: GPL-2.0

//! Where and when a line stands in a log, and how far apart two lines are.

use crate::input::stamp::Stamp;
use std::fmt;
use std::time::Duration;

const DAY: Duration = Duration::from_secs(86_400);

/// Lines of two processors may be logged this far out of order.
const DISORDER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Time {
    Seconds(Duration),
    Calendar(Option<u8>, Duration),
    /// The sum of the deltas since the stamp of this minute.
    Relative(Option<u32>, Duration),
}

/// Turns stamps into times.
#[derive(Default)]
pub(crate) struct Clock {
    relative: Option<(Option<u32>, Duration)>,
}

impl Clock {
    /// Tells whether each line must be read, since its stamp counts from the one before.
    pub(crate) fn is_relative(&self) -> bool {
        self.relative.is_some()
    }

    /// Takes the stamp of the next line.
    pub(crate) fn advance(&mut self, stamp: Stamp) {
        let (minute, sum) = self.relative.unwrap_or_default();
        self.relative = match stamp {
            Stamp::Seconds(_) | Stamp::Calendar(..) => None,
            Stamp::Delta(delta) => Some((minute, sum.saturating_add(delta))),
            Stamp::Minute(minute) => Some((Some(minute), Duration::ZERO)),
        };
    }

    /// Returns the moment of a line that has just been taken.
    pub(crate) fn moment(&self, line: u64, stamp: Option<Stamp>) -> Moment {
        let time = stamp.and_then(|stamp| match stamp {
            Stamp::Seconds(time) => Some(Time::Seconds(time)),
            Stamp::Calendar(day, time) => Some(Time::Calendar(day, time)),
            _ => self
                .relative
                .map(|relative| Time::Relative(relative.0, relative.1)),
        });
        Moment { line, time }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Moment {
    pub(crate) line: u64,
    pub(crate) time: Option<Time>,
}

/// The time from one moment to a later one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Gap {
    Known(Duration),
    /// At least a minute, and not known more closely.
    Long,
    /// The machine has restarted, or another log has begun.
    Backward,
    Unknown,
}

/// How long after one message another may come, and in a log without times, how many lines.
#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub(crate) time: Duration,
    pub(crate) lines: u64,
}

impl Window {
    pub(crate) const fn new(seconds: u64, lines: u64) -> Self {
        let time = Duration::from_secs(seconds);
        Self { time, lines }
    }
}

fn between(earlier: Duration, later: Duration) -> Gap {
    match earlier.saturating_sub(later) > DISORDER {
        true => Gap::Backward,
        false => Gap::Known(later.saturating_sub(earlier)),
    }
}

impl Moment {
    pub(crate) fn since(self, earlier: Self) -> Gap {
        use Time::*;
        let Some(times) = earlier.time.zip(self.time) else {
            return Gap::Unknown;
        };
        match times {
            (Seconds(then), Seconds(now)) => between(then, now),
            (Calendar(before, then), Calendar(day, now)) if before == day => between(then, now),
            (Calendar(Some(before), then), Calendar(Some(day), now)) => {
                match day.wrapping_sub(before) == 1 || day == 1 && before >= 28 {
                    true => between(then, now + DAY),
                    false if day < before => Gap::Backward,
                    false => Gap::Long,
                }
            }
            (Relative(before, then), Relative(minute, now)) if before == minute => {
                between(then, now)
            }
            (Relative(Some(before), _), Relative(Some(minute), _))
                if (2..24 * 60 - 1).contains(&minute.abs_diff(before)) =>
            {
                Gap::Long
            }
            _ => Gap::Unknown,
        }
    }

    /// Tells whether the time of day has run backwards since `other`, which a restart seldom makes it do.
    pub(crate) fn is_earlier_that_day(self, other: Self) -> bool {
        use Time::Calendar;
        matches!(self.time.zip(other.time), Some((Calendar(a, _), Calendar(b, _))) if a == b)
            && self.since(other) == Gap::Backward
    }

    /// Returns the one that stands higher in the log.
    pub(crate) fn min_by_line(self, other: Self) -> Self {
        std::cmp::min_by_key(self, other, |moment| moment.line)
    }

    pub(crate) fn is_within(self, window: Window, earlier: Self) -> bool {
        match self.since(earlier) {
            Gap::Known(gap) => gap <= window.time,
            Gap::Long | Gap::Backward => false,
            Gap::Unknown => self.line.saturating_sub(earlier.line) <= window.lines,
        }
    }

    /// Returns the time as the log has it, unless the log counts it from another line.
    pub(crate) fn shown_time(self) -> Option<impl fmt::Display> {
        match self.time? {
            Time::Seconds(it) => Some(format!("{}.{:06} s", it.as_secs(), it.subsec_micros())),
            Time::Calendar(_, it) => {
                let (minutes, seconds) = (it.as_secs() / 60, it.as_secs() % 60);
                Some(format!(
                    "{:02}:{:02}:{seconds:02}",
                    minutes / 60,
                    minutes % 60
                ))
            }
            Time::Relative(..) => None,
        }
    }
}
