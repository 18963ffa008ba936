// SPDX-License-Identifier: GPL-2.0

//! Predicts the sync operations that a group's queues have yet to complete.
//!
//! 1. Each queue is traced from the start of its oldest unfinished job (`tracer`). Registers that
//!    earlier jobs set are carried along as unknowns (`term`).
//! 2. The wait that blocks the queue is looked for in the trace (`position`). That tells which
//!    operations are over, and the values of some unknowns.
//! 3. If the group is PanVK's, its conventions tell more of both (`panvk`).
//! 4. What is left of the trace is listed, with the objects' live values (`listing`).
//!
//! Memory is hostile: it may hold anything, and change or vanish between two reads. The kernel's
//! stack is small, so the stages are kept from being inlined into one frame.

mod budget;
mod decoder;
mod input;
mod listing;
mod loads;
mod panvk;
mod paths;
mod position;
mod reader;
mod registers;
mod ring;
mod term;
mod trace;
mod tracer;

pub use budget::Budget;
pub use decoder::{Decoded, Decoder};
pub use input::{BlockedWait, Evidence, Group, HeldJob, QueueInput, Ring, Start};
pub use listing::Walked;
pub use paths::MAX_OPEN_BRANCHES;
pub use tracer::{MAX_CALL_DEPTH, MAX_OPERATIONS};

use super::list::{List, OutOfMemory};
use super::page_table::{GpuMemory, Unreadable};
use super::snapshot::Truncation;
use loads::Loads;
use position::{Position, Standing};
use reader::Reader;
use term::{Base, Term, Value};
use tracer::{Anchor, Shared};

impl From<OutOfMemory> for Truncation {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}

impl From<Unreadable> for Truncation {
    fn from(_: Unreadable) -> Self {
        Self::Unreadable
    }
}

/// Walks every queue of `group`, whose address space is `memory`. The results are in the same order.
pub fn walk_group(
    memory: &mut dyn GpuMemory,
    group: &Group<'_>,
    budget: &mut Budget,
) -> Result<List<Walked>, OutOfMemory> {
    let shared = &mut Shared {
        architecture: group.architecture,
        reader: Reader::new(memory, group.caches_clean)?,
        loads: Loads::default(),
    };

    let mut queues = trace_all(shared, group, budget)?;
    if !shared.loads.check() {
        queues = trace_all(shared, group, budget)?;
        if !shared.loads.check() {
            shared.loads.distrust();
            queues = trace_all(shared, group, budget)?;
        }
    }

    queues.iter_mut().for_each(|queue| queue.locate(shared));
    if let Some(mut streams) = panvk::Streams::recognise(group.architecture, &mut queues) {
        streams.infer(&mut shared.reader);
    }
    for (done, queue) in queues.iter_mut().enumerate() {
        budget.share_for_queue(group.queues.len() - done, |b| retrace(shared, queue, b));
    }
    if let Some(mut streams) = panvk::Streams::recognise(group.architecture, &mut queues) {
        streams.fold_signals();
    }

    let mut walked = List::new();
    for queue in queues.iter() {
        walked.push(listing::list(queue, &mut shared.reader)?)?;
    }
    Ok(walked)
}

#[inline(never)]
fn trace_all<'a>(
    shared: &mut Shared<'_>,
    group: &Group<'a>,
    budget: &mut Budget,
) -> Result<List<Standing<'a>>, OutOfMemory> {
    List::collect(group.queues.iter().enumerate().map(|(done, queue)| {
        let waiting = group.queues.iter().skip(done);
        let shares = waiting.filter(|queue| queue.may_have_work()).count();
        let trace = budget.share_for_queue(shares, |b| tracer::trace(shared, queue, None, b));
        Standing::new(queue, trace)
    }))
}

/// Traces a queue again if its blocked wait settles a branch, or the value of a register.
#[inline(never)]
fn retrace(shared: &mut Shared<'_>, standing: &mut Standing<'_>, budget: &mut Budget) {
    let event = standing.event_at(standing.deduced.position);
    let (Some(event), Some(&wait)) = (event, standing.queue.evidence.wait()) else {
        return;
    };
    let is_settled = |operand: Value| {
        let is_usable =
            |t: Term| t.base != Base::Loaded && standing.deduced.bindings.resolve(t).is_some();
        operand.is_some_and(is_usable)
    };
    if event.region.is_none() && is_settled(event.address) && is_settled(event.argument) {
        return;
    }
    let anchor = Anchor {
        step: event.step,
        pc: event.pc,
        wait,
    };
    let trace = tracer::trace(shared, standing.queue, Some(anchor), budget);
    let is_as_long = trace.truncated.is_none() || trace.truncated == standing.trace.truncated;
    if let (true, true, Some(index)) = (shared.loads.check(), is_as_long, trace.anchored) {
        standing.deduced.position = Position::At(index);
        standing.trace = trace;
    }
}
