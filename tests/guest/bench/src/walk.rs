// SPDX-License-Identifier: GPL-2.0

//! What it costs to explain a large submission of real PanVK.

use crate::frame::{wide, Frame, Length, LOADS};
use crate::{measure, size, trace, Row};
use anyhow::{ensure, Result};
use guest_programs::vulkan::{Device, Load};
use guest_support::kmsg::KernelLog;
use guest_support::module;
use std::time::Duration;

/// The first read of a hung frame's `csf_sync_why`.
struct Walk {
    cost: f64,
    is_cut: bool,
    length: Length,
}

impl Walk {
    fn of(frame: &Frame<'_>) -> Result<Self> {
        let ((cost, is_cut), length) = frame.hang(|files| {
            let cost = measure::on_this_thread(|| files.read("csf_sync_why"))?;
            Ok((cost, files.is_cut()))
        })?;
        Ok(Self {
            cost,
            is_cut,
            length,
        })
    }
}

pub(crate) fn each_instruction() -> Result<Vec<Row>> {
    let device = Device::open()?;
    let row = |(name, load)| {
        let walk = Walk::of(&Frame::record(&device, load)?)?;
        let Walk { cost, length, .. } = walk;
        println!("({name}: {cost} for {length:?})");
        let each = cost / (length.executed + length.skipped) as f64;
        let work = format!("Walking an instruction of {name}");
        Ok(Row::at_most(work, each, 150.0).cut_if(walk.is_cut))
    };
    LOADS.into_iter().map(row).collect()
}

pub(crate) fn growth() -> Result<Vec<Row>> {
    let device = Device::open()?;
    let tenths = [Load::dispatches(1_000), wide(Load::dispatches(1_000))];
    let mut rows = Vec::new();
    for ((name, load), tenth) in LOADS.into_iter().zip(tenths) {
        let frame = Frame::record(&device, load)?;
        let (many, few) = (
            Walk::of(&frame)?,
            Walk::of(&Frame::record(&device, tenth)?)?,
        );
        let (bytes, _) = frame.hang(|files| size::peak_heap(|| files.read("csf_sync_why")))?;
        let work = format!("Explaining {name}");
        rows.extend([
            Row::new(&work, many.cost, few.cost, 11.0).cut_if(many.is_cut || few.is_cut),
            Row::at_most(work + ", bytes", bytes, 16e6).cut_if(many.is_cut),
        ]);
    }
    Ok(rows)
}

/// Returns the row for one line of a GPU queue's `csf_sync`, once the queue has been walked.
pub(crate) fn gpu_line() -> Result<Row> {
    let device = Device::open()?;
    let frame = Frame::record(&device, wide(Load::dispatches(10_000)))?;
    let (row, _) = frame.hang(|files| {
        let lines = files.0.csf_sync().lines().count();
        let cost = measure::on_this_thread(|| files.read("csf_sync"))?;
        println!("({cost} for {lines} GPU lines)");
        let row = Row::at_most("A GPU line of csf_sync", cost / lines as f64, size::LINE);
        Ok(row.cut_if(files.is_cut()))
    })?;
    Ok(row)
}

pub(crate) fn watcher() -> Result<Vec<Row>> {
    let device = Device::open()?;
    let frame = Frame::record(&device, Load::dispatches(10_000))?;
    let walk = Walk::of(&frame)?;

    module::reload("");
    let mut log = KernelLog::from_now();
    let events = ["workqueue_execute_start", "workqueue_execute_end"];
    let mut runs = trace::spans("workqueue", events, || {
        frame.run_slowly(walk.length, Duration::from_secs(4))
    })?;
    ensure!(log.text().is_empty(), "not healthy:\n{}", log.text());
    runs.retain(|run| run.fields.contains("mali_csf_sync"));
    ensure!(!runs.is_empty(), "the watcher never ran");

    let costs: Vec<_> = runs.iter().map(|run| run.ran).collect();
    println!("(each run of the watcher: {costs:?})");
    let work = "The watcher, during a job of 4 s";
    let row = Row::new(work, costs.iter().sum(), walk.cost, 1.5);
    Ok(vec![row.cut_if(walk.is_cut)])
}
