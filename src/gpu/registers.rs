// SPDX-License-Identifier: GPL-2.0

//! The queues that the registers alone lead to: those of the groups on a slot, while the GPU is on.
//!
//! A *slot* is one of the firmware's few places for a running group: Panthor's CSG slot. The
//! groups' owners and handles are unknown, so a group goes by the number of its slot.

use super::access::{read_slots, Ram};
use super::backend::{Backend, LockedGpu};
use super::budget;
use super::clients::{Client, Clients};
use super::progress::{Activity, JobPosition, Sample};
use crate::analysis::capture::firmware::{self, Slot, SlotStream};
use crate::analysis::capture::input::{Evidence, Group, Question, QueueInput, Start};
use crate::analysis::capture::isa::Architecture;
use crate::analysis::capture::page_table::Mapped;
use crate::analysis::collections::list::List;
use crate::analysis::snapshot::sharing::{Frame, Page};
use crate::analysis::snapshot::{
    AddressSpace, GpuSource, Process, Queue, QueueId, Snapshot, Stream, Truncation,
};
use crate::analysis::walk::{walk_group, Walked};
use crate::device::coverage::Coverage;
use crate::device::deadline::Deadline;
use crate::device::Device;
use crate::kapi::gpu::BoundGpu;
use kernel::prelude::*;

/// The backend that needs nothing of the driver.
pub(super) struct Registers;

impl Backend for Registers {
    fn gpu_id(&self, gpu: &BoundGpu) -> Option<u32> {
        firmware::gpu_id(&mut gpu.if_awake()?)
    }

    fn update_clients(
        &mut self,
        device: &Device,
        _: &BoundGpu,
        clients: &mut Clients,
        _: Deadline,
    ) -> Result {
        clients.update(List::collect([Client::default()])?, device);
        Ok(())
    }

    fn survey(&mut self, locked: &LockedGpu<'_>) -> Result<List<Sample>> {
        let mut samples = List::new();
        let Some(mut registers) = locked.gpu.if_awake() else {
            return Ok(samples);
        };
        for slot in read_slots(locked.gpu, &mut registers, None)?.iter() {
            for stream in slot.streams.iter().filter(|stream| has_work(stream)) {
                let (position, id) = (position(slot, stream), id(locked, slot, stream));
                samples.push(Sample {
                    group: slot
                        .streams
                        .first()
                        .map_or(0, |first| identity(slot, first)),
                    ..Sample::new(position, id, Process::default())
                })?;
            }
        }
        Ok(samples)
    }

    fn add_queues(
        &mut self,
        locked: &LockedGpu<'_>,
        architecture: Architecture,
        coverage: Coverage,
        snapshot: &mut Snapshot,
    ) -> Result {
        let Some(mut registers) = locked.gpu.if_awake() else {
            snapshot.gpu_source = GpuSource::Asleep;
            return Ok(());
        };
        snapshot.gpu_source = GpuSource::Registers;
        let mut is_wanted = false;
        for mut round in coverage.rounds() {
            is_wanted |= round.takes(|scope| scope.has_gpu_group(context(locked), 0), snapshot)?;
        }
        if !is_wanted {
            return Ok(());
        }
        let tracing = locked.deadline.halfway();
        for slot in read_slots(locked.gpu, &mut registers, None)?.iter() {
            locked.deadline.check()?;
            let mut walks = walk(locked, (architecture, coverage), slot, tracing)?;
            // No lock keeps the driver from freeing the tables, and what was read through them.
            if !slot.is_unchanged(&mut registers) {
                walks = List::new();
            }
            let (mut walks, first) = (walks.into_items(), snapshot.queues.len());
            for stream in slot.streams.iter() {
                let queue = describe(locked, slot, stream, walks.next());
                if queue.is_unfinished() {
                    snapshot.queues.push(queue)?;
                }
            }
            if let Some(table) = slot.page_table.filter(|_| coverage.is_for_verdicts()) {
                let pages = Page::used_by(snapshot.queues.get(first..).unwrap_or_default())?;
                snapshot.frames.extend(pages.iter().filter_map(|&page| {
                    Some(Frame {
                        page,
                        physical: Ram::of(locked.gpu).locate(table, page.address)?,
                        is_exported: false,
                    })
                }))?;
            }
        }
        Ok(())
    }
}

fn context(locked: &LockedGpu<'_>) -> u32 {
    let clients = locked.clients.list();
    clients.first().map_or(0, |client| client.context)
}

fn id(locked: &LockedGpu<'_>, slot: &Slot, stream: &SlotStream) -> QueueId {
    QueueId::Gpu {
        context: context(locked),
        group: slot.index.into(),
        index: stream.index,
    }
}

fn identity(slot: &Slot, stream: &SlotStream) -> u64 {
    // A ring is aligned to a page.
    stream.ring.address | u64::from(slot.index)
}

fn position(slot: &Slot, stream: &SlotStream) -> JobPosition {
    JobPosition {
        queue: identity(slot, stream),
        count: stream.extract,
        activity: Activity::Started,
    }
}

fn has_work(stream: &SlotStream) -> bool {
    stream.extract != stream.ring.insert
}

/// Walks each stream of `slot`, or none if its address space is disabled.
fn walk(
    locked: &LockedGpu<'_>,
    (architecture, coverage): (Architecture, Coverage),
    slot: &Slot,
    tracing: Deadline,
) -> Result<List<Walked>> {
    let Some(table) = slot.page_table else {
        return Ok(List::new());
    };
    let queues = List::collect(slot.streams.iter().map(|stream| QueueInput {
        evidence: stream.evidence,
        question: Question {
            excerpt: coverage.has_excerpts(),
            ..Question::default()
        },
        ..QueueInput::new(stream.index, stream.ring, Start::Extract(stream.extract))
    }))?;
    let group = Group {
        architecture,
        queues: &queues,
        caches_clean: false,
        is_still: true,
    };
    let mut ram = Ram::of(locked.gpu);
    let has_time = || tracing.allows_more();
    let mut budget = budget::for_client().until(&has_time);
    Ok(walk_group(
        &mut Mapped::new(&mut ram, table),
        &group,
        &mut budget,
    )?)
}

/// Returns the firmware's reason, unless the walk found the status words to be stale.
pub(super) fn blocked_reason(stream: &SlotStream, walked: &Walked) -> Option<u8> {
    let is_stale = stream.evidence != Evidence::None && !walked.evidence_used;
    stream.blocked_reason.filter(|_| !is_stale)
}

fn describe(
    locked: &LockedGpu<'_>,
    slot: &Slot,
    stream: &SlotStream,
    walked: Option<Walked>,
) -> Queue {
    let space = AddressSpace::Gpu(slot.address_space.into());
    let mut queue = Queue::new(id(locked, slot, stream), Process::default(), space);
    queue.health = stream.health;
    queue.progress = locked
        .samples
        .progress(position(slot, stream), locked.device);
    queue.stream = Some(Stream {
        slot: Some(slot.index),
        size: stream.ring.size,
        insert: stream.ring.insert,
        extract: stream.extract,
        blocked_reason: walked
            .as_ref()
            .and_then(|walked| blocked_reason(stream, walked)),
        position_known: walked.as_ref().is_some_and(|walked| walked.position_known),
    });
    if walked.as_ref().is_some_and(|walked| walked.moved_on) {
        queue.progress.note_movement();
    }
    match walked {
        Some(walked) => {
            (queue.operations, queue.truncated) = (walked.operations, walked.truncated);
            queue.details = walked.details;
        }
        None => queue.truncated = has_work(stream).then_some(Truncation::Unreadable),
    }
    queue
}
