// SPDX-License-Identifier: GPL-2.0

//! The traces of one group, from one walk to the next.

use super::budget::Budget;
use super::listing::{self, Walked};
use super::loads::Loads;
use super::panvk;
use super::position::{Position, Standing};
use super::reader::Reader;
use super::term::{Base, Term, Value};
use super::trace::Trace;
use super::tracer::{self, Anchor, Shared};
use crate::analysis::capture::input::{Group, HeldJob, QueueInput, Ring, Start};
use crate::analysis::capture::page_table::GpuMemory;
use crate::analysis::collections::list::{List, OutOfMemory};

/// A trace, and the jobs that it is of.
struct Traced {
    ring: Ring,
    start: Start,
    job_ends: List<u64>,
    held: List<HeldJob>,
    trace: Trace,
}

impl Traced {
    fn new(queue: &QueueInput<'_>, trace: Trace) -> Result<Self, OutOfMemory> {
        Ok(Self {
            ring: queue.ring,
            start: queue.start,
            job_ends: List::collect(queue.job_ends.iter().copied())?,
            held: List::collect(queue.held.iter().copied())?,
            trace,
        })
    }

    fn is_of(&self, queue: &QueueInput<'_>) -> bool {
        let has_same_start = match (self.start, queue.start, self.job_ends.first()) {
            // The driver forgets the jobs of a group that it ends, and only EXTRACT is left.
            (Start::Job(start), Start::Extract(extract), Some(&end)) => {
                queue.job_ends.is_empty()
                    && queue.held.is_empty()
                    && (start..end).contains(&extract)
            }
            _ => self.start == queue.start && *self.job_ends == *queue.job_ends,
        };
        has_same_start && self.ring == queue.ring && *self.held == *queue.held
    }

    /// Returns whether it follows from the jobs' instructions alone, which do not change.
    fn is_lasting(&self) -> bool {
        let trace = &self.trace;
        trace.truncated.is_none() && !trace.moved_on && !trace.footprint.relies_on_loads
    }
}

/// The sync instructions in the unfinished jobs of each queue of one group.
#[derive(Default)]
pub struct Traces {
    queues: List<Option<Traced>>,
    loads: Loads,
}

impl Traces {
    /// Traces those queues of `group` whose jobs have changed since the last call.
    pub fn update(
        &mut self,
        memory: &mut dyn GpuMemory,
        group: &Group<'_>,
        budget: &mut Budget<'_>,
    ) -> Result<(), OutOfMemory> {
        self.queues.truncate(group.queues.len());
        (self.queues).extend((self.queues.len()..group.queues.len()).map(|_| None))?;
        self.forget_fleeting();
        for (traced, queue) in self.queues.iter_mut().zip(group.queues) {
            traced.take_if(|traced| !traced.is_of(queue));
        }
        budget.hold(self.operations());

        // The second pass does without the loads that proved to change, and the third without any.
        for pass in 0..3 {
            self.loads.distrusted |= pass == 2;
            self.trace_missing(memory, group, budget)?;
            let traces = self.queues.iter().flatten();
            if self
                .loads
                .check(traces.map(|traced| &traced.trace.footprint))
            {
                break;
            }
            for traced in self.queues.iter_mut() {
                let unsound = traced.take_if(|traced| traced.trace.footprint.relies_on_loads);
                budget.release(unsound.map_or(0, |traced| traced.trace.events.len()));
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn trace_missing(
        &mut self,
        memory: &mut dyn GpuMemory,
        group: &Group<'_>,
        budget: &mut Budget<'_>,
    ) -> Result<(), OutOfMemory> {
        let shared = &mut Shared {
            architecture: group.architecture,
            memory,
            loads: &mut self.loads,
        };
        let queues = self.queues.iter().zip(group.queues);
        let is_due = |(traced, queue): &(&Option<_>, &QueueInput<'_>)| {
            traced.is_none() && queue.may_have_work()
        };
        let mut shares = queues.filter(is_due).count();
        for (traced, queue) in self.queues.iter_mut().zip(group.queues) {
            if traced.is_none() {
                let trace = tracer::trace(shared, queue, None, budget, shares);
                shares -= usize::from(queue.may_have_work());
                budget.hold(trace.events.len());
                *traced = Some(Traced::new(queue, trace)?);
            }
        }
        Ok(())
    }

    /// Lists what is pending in each queue of `group`, whose jobs are those of the last update.
    pub fn list(
        &mut self,
        memory: &mut dyn GpuMemory,
        group: &Group<'_>,
        budget: &mut Budget<'_>,
    ) -> Result<List<Walked>, OutOfMemory> {
        let reader = &mut Reader::new(memory, group.caches_clean)?;
        let mut queues = List::new();
        for (traced, queue) in self.queues.iter().zip(group.queues) {
            // Only an update that ran out of memory leaves a queue out.
            queues.push(Standing::new(
                queue,
                &traced.as_ref().ok_or(OutOfMemory)?.trace,
            ))?;
        }
        for queue in queues.iter_mut() {
            queue.locate(group.architecture, reader);
        }
        let vulkan = panvk::infer(group, &mut queues, reader);

        let mut walked = List::new();
        for (index, standing) in queues.iter().enumerate() {
            let vulkan = vulkan.and_then(|streams| streams.get(index).copied());
            let shared = &mut Shared {
                architecture: group.architecture,
                memory: reader.memory,
                loads: &mut self.loads,
            };
            let closer = anchor(standing, vulkan.is_some())
                .and_then(|anchor| retrace(shared, &queues, index, anchor, budget));
            let mut standing = *standing;
            if let Some((trace, at)) = &closer {
                (standing.trace, standing.deduced.position) = (trace, Position::At(*at));
            }
            walked.push(listing::list(&standing, vulkan, reader)?)?;
        }
        Ok(walked)
    }

    /// Drops the traces that the next update could not use, whatever the jobs are then.
    pub fn forget_fleeting(&mut self) {
        self.loads = Loads::default();
        for traced in self.queues.iter_mut() {
            traced.take_if(|traced| !traced.is_lasting());
        }
    }

    /// Undoes what [`Self::update`] has taken of `budget` for the operations, before another update.
    pub fn give_back(&self, budget: &mut Budget<'_>) {
        budget.release(self.operations());
    }

    /// Returns how many operations the traces hold.
    pub fn operations(&self) -> usize {
        let traces = self.queues.iter().flatten();
        traces.map(|traced| traced.trace.events.len()).sum()
    }
}

/// Returns a queue's blocked wait, if that settles a branch or the value of a register.
fn anchor(standing: &Standing<'_>, is_vulkan: bool) -> Option<Anchor> {
    let event = standing.event_at(standing.deduced.position)?;
    let is_settled = |operand: Value| {
        let is_usable =
            |t: Term| t.base != Base::LOADED && standing.deduced.bindings.resolve(t).is_some();
        operand.is_some_and(is_usable)
    };
    let tells_more =
        event.conditional || !is_settled(event.address()) || !is_settled(event.argument());
    // PanVK sets the registers of a barrier's wait for that wait alone.
    let is_worthwhile = tells_more && !(is_vulkan && panvk::uses_barrier(event));
    is_worthwhile.then_some(Anchor {
        serial: event.serial,
        pc: event.pc,
        wait: *standing.queue.evidence.wait()?,
    })
}

/// Traces queue `index` again, through `anchor`. Returns the trace, and the anchor's place in it.
#[inline(never)]
fn retrace(
    shared: &mut Shared<'_>,
    queues: &[Standing<'_>],
    index: usize,
    anchor: Anchor,
    budget: &mut Budget<'_>,
) -> Option<(Trace, usize)> {
    let Standing {
        queue, trace: old, ..
    } = queues.get(index)?;
    budget.release(old.events.len());
    let new = tracer::trace(shared, queue, Some(anchor), budget, queues.len() - index);
    budget.hold(old.events.len().max(new.events.len()));

    let at = new.anchored?;
    // It may follow fewer paths, but must not have been cut sooner.
    let is_as_long =
        new.truncated.is_none() || (new.truncated == old.truncated && new.last_pc == old.last_pc);
    let footprints = queues.iter().map(|queue| &queue.trace.footprint);
    let is_sound = shared.loads.check(footprints.chain([&new.footprint])) && !new.moved_on;
    (is_as_long && is_sound).then_some((new, at))
}
