// SPDX-License-Identifier: GPL-2.0

//! Reading the module's files while something else goes on.

use guest_support::{debugfs, wait_until};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::{fs, panic, thread};

/// Threads that read the files of the device and of every context, over and over.
#[derive(Default)]
pub(crate) struct Readers {
    stop: AtomicBool,
    rounds: AtomicU32,
    gpu_lines: AtomicU32,
}

/// Reads a file, unless its context has gone.
fn try_read(file: &str) -> String {
    fs::read_to_string(debugfs::path(file)).unwrap_or_else(|error| {
        let is_gone = matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EIO));
        assert!(is_gone && file != "report", "{file}: {error}");
        String::new()
    })
}

impl Readers {
    /// Runs `action` beside the readers, and returns how many lines of GPU queues they saw.
    pub(crate) fn beside(action: impl FnOnce(&Self)) -> u32 {
        let readers = Self::default();
        thread::scope(|scope| {
            scope.spawn(|| readers.repeat(Self::read_contexts));
            scope.spawn(|| readers.repeat(|readers| readers.count(&try_read("report"))));
            let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| action(&readers)));
            readers.stop.store(true, Relaxed);
            outcome.unwrap_or_else(|panic| panic::resume_unwind(panic));
        });
        readers.gpu_lines.into_inner()
    }

    /// Waits until a reader has made a whole round that began after this call.
    pub(crate) fn wait_for_a_round(&self) {
        let enough = self.rounds.load(Relaxed) + 3;
        wait_until("the readers", || self.rounds.load(Relaxed) >= enough);
    }

    /// Tells whether a read that showed a GPU queue has ended.
    pub(crate) fn have_seen_a_queue(&self) -> bool {
        self.gpu_lines.load(Relaxed) != 0
    }

    fn repeat(&self, round: fn(&Self)) {
        while !self.stop.load(Relaxed) {
            round(self);
            self.rounds.fetch_add(1, Relaxed);
            // Lets the GPU's own threads have a CPU.
            thread::sleep(std::time::Duration::from_millis(1));
        }
    }

    fn read_contexts(&self) {
        for context in debugfs::Context::all() {
            let dump = try_read(&context.file("csf_sync"));
            assert!(dump.lines().all(|l| l.starts_with("queue:")), "{dump}");
            self.count(&dump);
            if self.stop.load(Relaxed) {
                return;
            }
            try_read(&context.file("csf_sync_why"));
        }
    }

    fn count(&self, text: &str) {
        let lines = text.lines().filter(|line| line.starts_with("queue:GPU-"));
        self.gpu_lines.fetch_add(lines.count() as u32, Relaxed);
    }
}
