// SPDX-License-Identifier: GPL-2.0

//! Running jobs side by side, one to a core.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

/// Each job may hold a guest's memory.
const MOST_AT_ONCE: usize = 4;

pub(crate) type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

/// Returns how many jobs the machine has room for. More would upset the guests that keep real time.
pub(crate) fn width() -> usize {
    thread::available_parallelism().map_or(1, |cores| cores.get().min(MOST_AT_ONCE))
}

/// Starts `jobs` in order, `width` at a time, and waits for them all.
pub(crate) fn run(jobs: Vec<Job<'_>>, width: usize) {
    let waiting = Mutex::new(jobs.into_iter());
    let next = || lock(&waiting).next();
    thread::scope(|scope| {
        for _ in 0..width {
            scope.spawn(|| std::iter::from_fn(next).for_each(|job| job()));
        }
    });
}

/// Locks `mutex` even after a job has panicked: [`run`] passes that panic on.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;
    use std::time::Duration;

    #[test]
    fn short_jobs_pass_a_long_one() {
        let (sender, receiver) = mpsc::channel();
        let mut seen = Vec::new();
        let long = || {
            let receiver = receiver;
            let next = || receiver.recv_timeout(Duration::from_secs(10)).ok();
            seen.extend(std::iter::from_fn(next).take(3));
        };
        let mut jobs: Vec<Job<'_>> = vec![Box::new(long)];
        for number in 0..3 {
            let sender = &sender;
            jobs.push(Box::new(move || sender.send(number).unwrap()));
        }
        run(jobs, 2);
        assert_eq!(seen, [0, 1, 2]);
    }
}
