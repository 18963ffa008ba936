// SPDX-License-Identifier: GPL-2.0

//! The files of each context, in `mali0/ctx/<pid>_<id>`.

use crate::analysis::findings::Analysis;
use crate::analysis::text::{dump, why};
use crate::device::Device;
use crate::kapi::debugfs::{Directory, Document, File};
use crate::observe::clock::Deadline;
use crate::observe::coverage::Coverage;
use crate::observe::scope::Scope;
use crate::report::text;
use kernel::prelude::*;
use kernel::str::CString;
use kernel::sync::Arc;

/// `mali0/ctx`.
#[derive(Clone)]
pub(crate) struct ContextsDirectory {
    device: Arc<Device>,
    directory: Arc<Directory>,
}

impl ContextsDirectory {
    pub(crate) fn new(device: &Arc<Device>, parent: &Arc<Directory>) -> Result<Self> {
        Ok(Self {
            device: device.clone(),
            directory: Directory::new(Some(parent), c"ctx")?,
        })
    }

    /// Shows the queues of `scope` as context `id` of process `pid`.
    pub(crate) fn add(&self, pid: u32, id: u32, scope: Scope) -> Result<ContextFiles> {
        let name = CString::try_from_fmt(fmt!("{pid}_{id}"))?;
        let home = Directory::new(Some(&self.directory), &name)?;
        let device = || self.device.clone();
        Ok(ContextFiles {
            _why: File::document(&home, c"csf_sync_why", WhyFile(device(), scope))?,
            _dump: File::document(&home, c"csf_sync", DumpFile(device(), scope))?,
        })
    }
}

/// The directory of one context. Dropping it waits for the snapshots of its readers.
pub(crate) struct ContextFiles {
    _dump: File<DumpFile>,
    _why: File<WhyFile>,
}

struct DumpFile(Arc<Device>, Scope);

impl Document for DumpFile {
    fn render(&self) -> Result<KVVec<u8>> {
        let Self(device, scope) = self;
        let (snapshot, outcome) =
            device.snapshot(Coverage::only(*scope, Deadline::patient(&**device)));
        // The format of `csf_sync` cannot say that a queue is missing, so an incomplete snapshot
        // fails the `open`.
        outcome?;
        const USUAL_LINE: usize = 144;
        let lines = snapshot.queues.iter().map(|queue| queue.operations.len());
        let size = lines.sum::<usize>().saturating_mul(USUAL_LINE);
        text::collect_about(size, |out| dump::write(out, &snapshot, &|_| true))
    }
}

struct WhyFile(Arc<Device>, Scope);

impl Document for WhyFile {
    fn render(&self) -> Result<KVVec<u8>> {
        let Self(device, scope) = self;
        let (snapshot, _) = device.snapshot(
            Coverage::everything(Some(*scope), Deadline::patient(&**device)).with_threads(),
        );
        let analysis = Analysis::new(&snapshot)?;
        text::collect(|out| why::write(out, &analysis, &|queue| scope.has(queue)))
    }
}
