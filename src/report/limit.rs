// SPDX-License-Identifier: GPL-2.0

//! Limits the reports, and their lines, that the kernel log gets in each window of time.
//!
//! The kernel's `ratelimit_state` counts calls, not lines, and tells what it left out only when
//! the next message comes, which may be never.

use crate::kapi::work::{Handler, Work, Workqueue};
use crate::observe::watcher::Share;
use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock, SpinLockGuard};
use kernel::{static_lock_class, time::msecs_to_jiffies};

const WINDOW_MS: u32 = 10_000;

/// A window takes no further report once it holds this many.
const REPORTS: u32 = 10;

/// A window takes only brief reports once it holds this many lines.
const CROWDED_LINES: u32 = 300;

/// A window takes no brief report that would make it longer than this.
const LINES: u32 = 600;

/// A program can fault far more often than it can hang. So a window takes no more than this of one
/// program's faults, and only its first once the window is half full.
const FAULTS_OF_ONE_PROGRAM: usize = 3;

#[derive(Default)]
struct Window {
    is_open: bool,
    /// The share that each report has counted against.
    shares: [Share; REPORTS as usize],
    reports: u32,
    lines: u32,
    left_out: u64,
}

/// A window opens with its first report, and its work closes it.
#[pin_data]
pub(crate) struct RateLimit {
    #[pin]
    window: SpinLock<Window>,
}

impl RateLimit {
    pub(crate) fn new(queue: Arc<Workqueue>) -> impl PinInit<Work<Self>> {
        let limit = pin_init!(Self {
            window <- new_spinlock!(Window::default(), "RateLimit::window"),
        });
        Work::new(queue, limit, c"RateLimit", static_lock_class!())
    }

    /// Locks the window, and opens it if need be: a slow report may outlast the one that admitted it.
    fn open(this: &Work<Self>) -> SpinLockGuard<'_, Window> {
        let mut window = this.window.lock();
        if !core::mem::replace(&mut window.is_open, true) {
            this.reschedule(msecs_to_jiffies(WINDOW_MS));
        }
        window
    }

    /// Counts a report against `share`, and says whether the report may be logged.
    pub(crate) fn admit(this: &Work<Self>, share: Share) -> bool {
        let mut window = Self::open(this);
        let has_share = match window
            .shares
            .iter()
            .filter(|&&old| share.is_same(old))
            .count()
        {
            0 => true,
            earlier => {
                earlier < FAULTS_OF_ONE_PROGRAM
                    && window.reports < REPORTS / 2
                    && window.lines < CROWDED_LINES / 2
            }
        };
        let admitted = has_share && window.reports < REPORTS && window.lines < LINES;
        if admitted {
            let index = window.reports as usize;
            if let Some(place) = window.shares.get_mut(index) {
                *place = share;
            }
            window.reports += 1;
        } else {
            window.left_out += 1;
        }
        admitted
    }

    /// Says whether a report that was admitted must be brief.
    pub(crate) fn is_crowded(&self) -> bool {
        self.window.lock().lines >= CROWDED_LINES
    }

    /// Says whether a brief report of so many `lines` fits. If not, counts it as left out, and
    /// takes no more in this window: each further report would cost a snapshot, for which overdue fences wait.
    pub(crate) fn has_room_for(this: &Work<Self>, lines: u32) -> bool {
        let mut window = Self::open(this);
        let has_room = window.lines.saturating_add(lines) <= LINES;
        if !has_room {
            window.left_out += 1;
            window.lines = LINES;
        }
        has_room
    }

    /// Counts the lines of a report that was admitted.
    pub(crate) fn charge(this: &Work<Self>, lines: u32) {
        let mut window = Self::open(this);
        window.lines = window.lines.saturating_add(lines);
    }
}

impl Handler for RateLimit {
    fn run(this: &Work<Self>) {
        let closed = core::mem::take(&mut *this.window.lock());
        drop(closed);
    }
}

/// The count is also due when the module is unloaded.
impl Drop for Window {
    fn drop(&mut self) {
        if self.left_out != 0 {
            pr_warn!("left out: {} timeout reports\n", self.left_out);
        }
    }
}
