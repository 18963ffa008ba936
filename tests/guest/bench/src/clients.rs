// SPDX-License-Identifier: GPL-2.0

//! How a verdict grows with the clients, their shared objects and their waiting threads.

use crate::locks::longest_hold;
use crate::reading::Files;
use crate::{measure, Row};
use anyhow::{ensure, Result};
use gpu_stream::{Assembler, Width};
use guest_support::kbase::SwTimeline;
use guest_support::model::{power, Client, Code};
use guest_support::{debugfs, module, wait_until};
use panthor_client::{Buffer, CpuCaching, Group, Timeline};
use std::os::fd::AsFd;
use std::thread::{self, JoinHandle};

const PAGE: u64 = 4096;
/// Of each client, and each in a page of its own.
const OBJECTS: u64 = 50;
const DRM_OBJECTS: usize = 100;

/// A client whose queue waits for the objects that the one before it would set.
struct Member {
    _group: Group,
    _buffer: Buffer,
    timeline: Timeline,
    waiter: JoinHandle<std::io::Result<()>>,
}

impl Member {
    fn join(dma_buf: impl AsFd, index: u64) -> Result<Self> {
        let client = Client::open();
        let (buffer, group) = (client.vm.import(dma_buf.as_fd())?, client.group(1));
        let object = |member, nth| buffer.object((member * OBJECTS + nth) * PAGE, Width::Bits32);
        let mut code = Assembler::new();
        for nth in 0..OBJECTS {
            code.wait_above(&object(index, nth), 0);
            code.set_now(&object(index + 1, nth), 1);
        }
        let job = group.submit(0, &code)?;

        for _ in 1..DRM_OBJECTS {
            Timeline::new(client.vm.device())?;
        }
        let [behind_job, timeline] = [(); 2].map(|()| Timeline::new(client.vm.device()));
        let (behind_job, timeline) = (behind_job?, timeline?);
        behind_job.submit(1, job.as_fd())?;
        let wanted = [(behind_job, 1), (timeline.clone(), 1)];
        Ok(Self {
            _group: group,
            _buffer: buffer,
            timeline,
            waiter: thread::spawn(move || Timeline::wait_for_any(&wanted)),
        })
    }

    fn leave(self) -> Result<()> {
        (self.timeline).submit(1, SwTimeline::new()?.fence(0)?.as_fd())?;
        Ok(self.waiter.join().expect("a waiter has panicked")?)
    }
}

/// Returns the instructions for a verdict over a chain of so many `clients`, and the longest hold.
fn cost(clients: u64) -> Result<(f64, Row)> {
    module::reload("");
    debugfs::write("fence_signal_timeout_enable", 0);
    let owner = Client::open();
    let files = Files::of_gpu_client();
    let size = (clients + 1) * OBJECTS * PAGE;
    let buffer = (owner.vm).exportable_buffer(size, CpuCaching::WriteCombined)?;
    let dma_buf = buffer.export()?;
    let members = (0..clients).map(|index| Member::join(&dma_buf, index));
    let members = members.collect::<Result<Vec<_>>>()?;
    power::wait_until_asleep();

    let contexts = || debugfs::Context::of(std::process::id());
    wait_until("all contexts", || contexts().len() as u64 == clients + 1);
    let last = Files(
        contexts()
            .into_iter()
            .max_by_key(|context| context.id)
            .unwrap_or(files.0),
    );
    let time = measure::median_of(1, || measure::on_this_thread(|| last.read("csf_sync_why")))?;
    let report = debugfs::read("report");
    let count = |part| report.matches(part).count() as u64;
    ensure!(
        (
            count("verdict:"),
            count("verdict:no-writer"),
            count("csf.thread ")
        ) == (1, 1, clients),
        "the chain was not followed:\n{}",
        last.0.why()
    );
    let hold = longest_hold(&format!("{clients} clients"), last)?;
    members.into_iter().try_for_each(Member::leave)?;
    Ok((time, hold))
}

pub(crate) fn verdict() -> Result<Vec<Row>> {
    let ((few, _), (many, hold)) = (cost(10)?, cost(100)?);
    let work = "A verdict over 100 clients and 5,000 shared objects";
    Ok(vec![Row::new(work, many, few, 11.0), hold])
}
