// SPDX-License-Identifier: GPL-2.0

//! Making allocations fail, with the kernel's fault injection.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Sets a file of the injectors for slabs and for pages.
pub(crate) fn configure(name: &str, value: &str) {
    for injector in ["failslab", "fail_page_alloc"] {
        fs::write(format!("/sys/kernel/debug/{injector}/{name}"), value).unwrap();
    }
}

/// Makes every allocation eligible to fail, without a backtrace in the log.
fn include_everything() {
    configure("verbose", "0");
    configure("ignore-gfp-wait", "N");
    fs::write("/sys/kernel/debug/fail_page_alloc/min-order", "0").unwrap();
}

/// A task's `fail-nth`. Using it allocates nothing, so it does not disturb the count.
struct Countdown(File);

impl Countdown {
    fn open(task: &Path) -> io::Result<Self> {
        let mut options = File::options();
        let file = options.read(true).write(true).open(task.join("fail-nth"));
        file.map(Self)
    }

    fn start(&self, nth: u32) -> io::Result<()> {
        self.0.write_at(nth.to_string().as_bytes(), 0).map(drop)
    }

    /// Returns whether the allocation was reached.
    fn stop(&self) -> io::Result<bool> {
        let mut first_digit = [0];
        self.0.read_at(&mut first_digit, 0)?;
        self.0.write_at(b"0", 0)?;
        Ok(first_digit == *b"0")
    }
}

/// Fails the `nth` allocation of each of some tasks.
pub(crate) struct Injector {
    tasks: Vec<PathBuf>,
    nth: u32,
    reached: bool,
}

impl Injector {
    /// Runs `action` while allocations are being counted.
    pub(crate) fn during<T>(&mut self, action: impl FnOnce() -> T) -> T {
        // A worker may end at any time.
        let countdowns = self.tasks.iter().map(|task| Countdown::open(task));
        let mut countdowns: Vec<_> = countdowns.flatten().collect();
        countdowns.retain(|countdown| countdown.start(self.nth).is_ok());
        let result = action();
        for countdown in &countdowns {
            self.reached |= countdown.stop().unwrap_or(false);
        }
        result
    }

    /// Like [`Self::during`], but the next two allocations fail as well. That is what it takes to
    /// fail `kvrealloc`, and so a list: it tries `kmalloc` again, and then `vmalloc`.
    pub(crate) fn during_retries<T>(&mut self, action: impl FnOnce() -> T) -> T {
        // Once a task's countdown has ended, the injector's other settings apply to it.
        let times = File::create("/sys/kernel/debug/failslab/times").unwrap();
        let allow = |failures: &[u8]| (&times).write_all(failures).unwrap();
        with_failures(&self.tasks.clone(), "0", || {
            self.during(|| {
                allow(b"3");
                let result = action();
                allow(b"0");
                result
            })
        })
    }

    /// Returns the number of the allocation that fails, from 1.
    pub(crate) fn nth(&self) -> u32 {
        self.nth
    }
}

/// Lists the calling thread.
pub(crate) fn this_thread() -> Vec<PathBuf> {
    vec!["/proc/thread-self".into()]
}

/// Lists the workers of the kernel's unbound workqueues, one of which will write the next report.
pub(crate) fn unbound_workers() -> Vec<PathBuf> {
    let tasks = fs::read_dir("/proc").unwrap().map(|e| e.unwrap().path());
    let name = |task: &Path| fs::read_to_string(task.join("comm")).unwrap_or_default();
    tasks.filter(|t| name(t).starts_with("kworker/u")).collect()
}

/// Calls `round` to fail the first allocation of `tasks`, then the second, and so on to the last.
pub(crate) fn fail_each_allocation(
    tasks: fn() -> Vec<PathBuf>,
    mut round: impl FnMut(&mut Injector),
) {
    /// The count varies a little with the state of the kernel's caches.
    const SPARE_ROUNDS: u32 = 3;

    include_everything();
    let (mut nth, mut last_reached) = (0, 0);
    while nth < last_reached + SPARE_ROUNDS {
        nth += 1;
        let mut injector = Injector {
            tasks: tasks(),
            nth,
            reached: false,
        };
        round(&mut injector);
        if injector.reached {
            last_reached = nth;
        }
    }
}

/// Runs `action` while every allocation of `tasks` fails.
pub(crate) fn without_memory<T>(tasks: &[PathBuf], action: impl FnOnce() -> T) -> T {
    with_failures(tasks, "-1", action)
}

/// Runs `action` while allocations of `tasks` fail, as many `times` as that says.
fn with_failures<T>(tasks: &[PathBuf], times: &str, action: impl FnOnce() -> T) -> T {
    let mark = |value: &str| {
        for task in tasks {
            // A worker may end at any time.
            let _ = fs::write(task.join("make-it-fail"), value);
        }
    };
    include_everything();
    configure("task-filter", "Y");
    configure("times", times);
    mark("1");
    configure("probability", "100");
    let result = action();
    configure("probability", "0");
    mark("0");
    result
}
