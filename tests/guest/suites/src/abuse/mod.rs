// SPDX-License-Identifier: GPL-2.0

//! What the abuse tests share. Everything here panics on failure, as a test should.

pub mod faults;
pub mod gpu;
pub mod ledger;

use guest_support::{debugfs, PATIENCE};
use kbase::{Context, EventMemory, Queue, Status, SyncFile};
use std::fs;

/// The full report of the first timeout that nobody has collected.
pub const KEPT_REPORT: &str = "/sys/class/misc/mali0/devcoredump/data";

/// A context with one queue, which waits for object 0 and would then signal a fence.
pub struct Hang {
    /// The fence behind the wait.
    pub fence: SyncFile,
    /// The queue. It is dropped before the memory, whose loss would end its wait.
    pub queue: Queue,
    /// One page of objects.
    pub memory: EventMemory,
    /// The context.
    pub context: Context,
}

impl Hang {
    /// Opens a context and hangs it.
    pub fn start() -> Self {
        let context = Context::new().unwrap();
        let (memory, queue) = (context.event_memory(1).unwrap(), context.queue().unwrap());
        queue.cqs_wait(memory.object32(0), 0).unwrap();
        Self {
            fence: queue.fence_signal().unwrap(),
            queue,
            memory,
            context,
        }
    }

    /// Returns its directory in debugfs.
    pub fn files(&self) -> debugfs::Context {
        debugfs::Context::own(self.context.id())
    }

    /// Waits for the timer to fail the fence.
    #[track_caller]
    pub fn expect_timeout(&self) {
        assert_eq!(self.fence.wait(PATIENCE), Status::Failed(libc::ETIMEDOUT));
    }

    /// Meets the wait.
    pub fn release(&self) {
        self.memory.object32(0).store(1);
        self.context.signal_event().unwrap();
    }

    /// Closes the context, and keeps the fence.
    pub fn into_fence(self) -> SyncFile {
        self.fence
    }
}

/// Sets `fence_signal_timeout_ms`.
pub fn set_timeout_ms(ms: u32) {
    debugfs::write("fence_signal_timeout_ms", ms);
}

/// Returns the number after `name` in a file like `/proc/meminfo`, summed over all such lines.
pub fn sum_field(path: &str, name: &str) -> u64 {
    let text = fs::read_to_string(path).unwrap();
    let values = text.lines().filter_map(|line| {
        let value = line.trim().strip_prefix(name)?.split_whitespace().next()?;
        value.parse::<u64>().ok()
    });
    let sum = values.reduce(|sum, value| sum + value);
    sum.unwrap_or_else(|| panic!("{path} has no {name}"))
}

/// Returns the number in the environment variable `name`, by which `make soak` lengthens a test.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}
