// SPDX-License-Identifier: GPL-2.0

//! The files under `mali0` in debugfs.

use crate::analysis::findings::Analysis;
use crate::analysis::{text::dump, text::report, text::why};
use crate::controls::Control;
use crate::coverage::Coverage;
use crate::deadline::Deadline;
use crate::device::Device;
use crate::kapi::debugfs::{Directory, Document, File, Setting};
use crate::scope::Scope;
use crate::text;
use kernel::prelude::*;
use kernel::str::CString;
use kernel::sync::{atomic::Relaxed, Arc};

/// The files at the top of the directory.
pub(crate) struct DeviceFiles {
    _controls: [File<ControlFile>; 3],
    _report: File<FullReport>,
}

impl DeviceFiles {
    pub(crate) fn new(device: &Arc<Device>, directory: &Arc<Directory>) -> Result<Self> {
        let control =
            |name, control| File::setting(directory, name, ControlFile(device.clone(), control));
        Ok(Self {
            _controls: [
                control(c"fence_signal_timeout_enable", Control::Enable)?,
                control(c"fence_signal_timeout_ms", Control::TimeoutMs)?,
                control(c"fence_signal_timeout_fail", Control::Fail)?,
            ],
            _report: File::document(directory, c"report", FullReport(device.clone()))?,
        })
    }
}

/// The directory of one context.
pub(crate) struct ContextFiles {
    _operations: File<Operations>,
    _verdicts: File<Verdicts>,
}

impl ContextFiles {
    pub(crate) fn new(device: &Arc<Device>, pid: u32, id: u32, scope: Scope) -> Result<Self> {
        let name = CString::try_from_fmt(fmt!("{pid}_{id}"))?;
        let home = Directory::new(Some(&device.contexts_directory), &name)?;
        Ok(Self {
            _verdicts: File::document(&home, c"csf_sync_why", Verdicts(device.clone(), scope))?,
            _operations: File::document(&home, c"csf_sync", Operations(device.clone(), scope))?,
        })
    }
}

struct ControlFile(Arc<Device>, Control);

impl Setting for ControlFile {
    fn load(&self) -> Result<CString> {
        let Self(device, control) = self;
        CString::try_from_fmt(fmt!("{}\n", device.controls.value(*control).load(Relaxed)))
    }

    fn store(&self, text: &[u8]) -> Result {
        let Self(device, control) = self;
        device.set_control(*control, control.parse(text)?);
        Ok(())
    }
}

struct Operations(Arc<Device>, Scope);

impl Document for Operations {
    fn render(&self) -> Result<KVVec<u8>> {
        let Self(device, scope) = self;
        let (snapshot, outcome) = device.snapshot(Coverage::only(*scope, Deadline::patient()));
        // This file has no line that could say that a queue is missing.
        outcome?;
        const USUAL_LINE: usize = 144;
        let lines = snapshot.queues.iter().map(|queue| queue.operations.len());
        let size = lines.sum::<usize>().saturating_mul(USUAL_LINE);
        text::collect_about(size, |out| dump::write(out, &snapshot, &|_| true))
    }
}

struct Verdicts(Arc<Device>, Scope);

impl Document for Verdicts {
    fn render(&self) -> Result<KVVec<u8>> {
        let Self(device, scope) = self;
        let (snapshot, _) =
            device.snapshot(Coverage::everything(Some(*scope), Deadline::patient()));
        let analysis = Analysis::new(&snapshot)?;
        text::collect(|out| why::write(out, &analysis, &|queue| scope.has(queue)))
    }
}

struct FullReport(Arc<Device>);

impl Document for FullReport {
    fn render(&self) -> Result<KVVec<u8>> {
        let (snapshot, _) = self
            .0
            .snapshot(Coverage::everything(None, Deadline::patient()));
        let analysis = Analysis::new(&snapshot)?;
        let header = crate::report::header(self.0.gpu.id());
        text::collect(|out| report::write_full(out, &header, &snapshot, Some(&analysis)))
    }
}
