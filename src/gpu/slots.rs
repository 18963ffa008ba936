// SPDX-License-Identifier: GPL-2.0

//! The queues that the registers alone lead to: those of the groups on a slot, while the GPU is on.
//!
//! Their owners and handles are unknown, so a group goes by the number of its slot.

use super::access::{read_slots, Ram};
use super::progress::{Activity, Mark, Position};
use super::{Look, GROUP_STEPS};
use crate::analysis::firmware::{Slot, SlotStream};
use crate::analysis::isa::Architecture;
use crate::analysis::list::List;
use crate::analysis::page_table::Mapped;
use crate::analysis::snapshot::{
    AddressSpace, GpuSource, Process, Queue, QueueId, Snapshot, Stream, Truncation,
};
use crate::analysis::walk::{walk_group, Budget, Evidence, Group, QueueInput, Start, Walked};
use crate::coverage::Coverage;
use kernel::prelude::*;

fn context(look: &Look<'_>) -> u32 {
    let clients = look.state.clients.list();
    clients.first().map_or(0, |client| client.context)
}

fn id(look: &Look<'_>, slot: &Slot, stream: &SlotStream) -> QueueId {
    QueueId::Gpu {
        context: context(look),
        group: slot.index.into(),
        index: stream.index,
    }
}

fn position(slot: &Slot, stream: &SlotStream) -> Position {
    Position {
        // A ring is aligned to a page.
        queue: stream.ring.address | u64::from(slot.index),
        count: stream.extract,
        activity: Activity::Started,
    }
}

fn has_work(stream: &SlotStream) -> bool {
    stream.extract != stream.ring.insert
}

pub(super) fn survey(look: &Look<'_>) -> Result<List<Mark>> {
    let mut marks = List::new();
    let Some(mut registers) = look.gpu.if_awake() else {
        return Ok(marks);
    };
    for slot in read_slots(look.gpu, &mut registers)?.iter() {
        for stream in slot.streams.iter().filter(|stream| has_work(stream)) {
            let (position, id) = (position(slot, stream), id(look, slot, stream));
            marks.push(Mark::new(position, id, Process::default()))?;
        }
    }
    Ok(marks)
}

pub(super) fn snapshot(
    look: &Look<'_>,
    architecture: Architecture,
    coverage: Coverage,
    snapshot: &mut Snapshot,
) -> Result {
    let Some(mut registers) = look.gpu.if_awake() else {
        snapshot.gpu_source = GpuSource::Asleep;
        return Ok(());
    };
    snapshot.gpu_source = GpuSource::Registers;
    let mut is_wanted = false;
    for mut round in coverage.rounds() {
        is_wanted |= round.takes(|scope| scope.has_gpu_group(context(look), 0), snapshot)?;
    }
    if !is_wanted {
        return Ok(());
    }
    for slot in read_slots(look.gpu, &mut registers)?.iter() {
        look.deadline.check()?;
        let mut walks = walk(look, architecture, slot)?;
        // No lock keeps the driver from freeing the tables, and what was read through them.
        if !slot.is_unchanged(&mut registers) {
            walks = List::new();
        }
        let mut walks = walks.into_items();
        for stream in slot.streams.iter() {
            let queue = describe(look, slot, stream, walks.next());
            if queue.is_unfinished() {
                snapshot.queues.push(queue)?;
            }
        }
    }
    Ok(())
}

/// Walks each stream of `slot`, or none if its address space is disabled.
fn walk(look: &Look<'_>, architecture: Architecture, slot: &Slot) -> Result<List<Walked>> {
    let Some(table) = slot.page_table else {
        return Ok(List::new());
    };
    let queues = List::collect(slot.streams.iter().map(|stream| QueueInput {
        evidence: stream.evidence,
        ..QueueInput::new(stream.index, stream.ring, Start::Extract(stream.extract))
    }))?;
    let group = Group {
        architecture,
        queues: &queues,
        caches_clean: false,
    };
    let mut ram = Ram::of(look.gpu);
    let mut budget = Budget::new(GROUP_STEPS);
    Ok(walk_group(
        &mut Mapped::new(&mut ram, table),
        &group,
        &mut budget,
    )?)
}

/// Returns the firmware's reason, unless it is a sync wait that the walk found to be stale.
pub(super) fn blocked_reason(stream: &SlotStream, walked: &Walked) -> Option<u8> {
    let is_stale = stream.evidence != Evidence::None && !walked.evidence_used;
    stream.blocked_reason.filter(|_| !is_stale)
}

fn describe(look: &Look<'_>, slot: &Slot, stream: &SlotStream, walked: Option<Walked>) -> Queue {
    let space = AddressSpace::Gpu(slot.address_space.into());
    let mut queue = Queue::new(id(look, slot, stream), Process::default(), space);
    queue.health = stream.health;
    queue.progress = look
        .state
        .marks
        .progress(position(slot, stream), look.device);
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
    match walked {
        Some(walked) => (queue.operations, queue.truncated) = (walked.operations, walked.truncated),
        None => queue.truncated = has_work(stream).then_some(Truncation::Unreadable),
    }
    queue
}
