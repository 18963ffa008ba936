// SPDX-License-Identifier: GPL-2.0

//! Reading a context's files.

use guest_support::debugfs::{self, Context};
use guest_support::wait_for;
use std::fs::File;
use std::io::{self, Read};

/// The files of one context.
#[derive(Clone, Copy)]
pub(crate) struct Files(pub(crate) Context);

impl Files {
    /// Waits until this process has just one context, its Panthor client.
    pub(crate) fn of_gpu_client() -> Self {
        wait_for("this process to have one context", || {
            let contexts = <[_; 1]>::try_from(Context::of(std::process::id()));
            contexts.ok().map(|[only]| Self(only))
        })
    }

    /// Opens `file`, reads it to its end, and keeps nothing.
    pub(crate) fn read(self, file: &str) -> io::Result<()> {
        let mut file = File::open(debugfs::path(&self.0.file(file)))?;
        let mut buffer = [0; 1 << 16];
        while file.read(&mut buffer)? > 0 {}
        Ok(())
    }

    /// Tells whether any queue's list ends early, which would make the work look cheap.
    pub(crate) fn is_cut(self) -> bool {
        self.0.csf_sync().contains(" truncated:")
    }
}
