// SPDX-License-Identifier: GPL-2.0

//! The sync instructions that a queue's unfinished jobs hold, from the start of the oldest.

use super::super::isa::SyncInstruction;
use super::super::list::List;
use super::super::snapshot::{Action, LiveValue, Operation, SyncAccess, SyncOp, Truncation, Width};
use super::registers::Registers;
use super::term::{Bindings, Value};

/// One run of a sync instruction.
#[derive(Clone, Copy)]
pub(super) struct Event {
    pub(super) instruction: SyncInstruction,
    pub(super) address: Value,
    pub(super) argument: Value,
    /// The instruction's address.
    pub(super) pc: u64,
    /// How many instructions the trace had run, which identifies this run in a second trace.
    pub(super) step: u32,
    /// Its job, as an index into the queue's `job_ends` followed by its `held`.
    pub(super) job: u32,
    /// How many jobs on the ring end before it, going by the instructions; `None` in a held job.
    pub(super) ring_job: Option<u32>,
    /// If it is conditional, the stretch of instructions that it lies in.
    pub(super) region: Option<u32>,
    /// The scoreboard slots that were certainly emptied since the event before.
    pub(super) drained: u16,
    /// It stands for any number of runs.
    pub(super) repeats: bool,
    /// That it runs at all is inferred.
    pub(super) inferred: bool,
    /// It is an alternative to an earlier event, which stands for both.
    pub(super) is_copy: bool,
}

impl Event {
    /// Describes a run of `instruction` with `registers`, at the start of a trace.
    pub(super) fn new(instruction: SyncInstruction, registers: &Registers) -> Self {
        Self {
            instruction,
            address: registers.get(instruction.address, Width::Bits64),
            argument: registers.get(instruction.argument, instruction.width),
            pc: 0,
            step: 0,
            job: 0,
            ring_job: None,
            region: None,
            drained: 0,
            repeats: false,
            inferred: false,
            is_copy: false,
        }
    }

    /// Describes the event as a pending operation, asking `live` for the object at an address.
    pub(super) fn operation(
        &self,
        bindings: &Bindings,
        started: bool,
        live: impl FnOnce(u64) -> Option<LiveValue>,
    ) -> Operation {
        let SyncInstruction { op, width, .. } = self.instruction;
        let resolve = |value: Value| bindings.resolve(value?);
        let address = resolve(self.address);
        // What a loop adds in all depends on its rounds.
        let argument = resolve(self.argument).filter(|_| !(self.repeats && op == SyncOp::Add));
        let inferred = [address, argument].iter().flatten().any(|o| o.inferred);
        Operation {
            started,
            conditional: self.region.is_some(),
            action: Action::Sync(SyncAccess {
                op,
                width,
                address: address.map(|address| address.value),
                argument: argument.map(|argument| argument.value & width.max_value()),
                live: address.and_then(|address| live(address.value)),
                inferred: inferred || self.inferred,
                propagates_error: self.instruction.propagates_error,
            }),
        }
    }
}

/// The result of one pass over a queue.
#[derive(Default)]
pub(super) struct Trace {
    /// In an order that every path keeps.
    pub(super) events: List<Event>,
    pub(super) truncated: Option<Truncation>,
    /// The ring holds no unfinished work.
    pub(super) ring_is_empty: bool,
    /// How many jobs on the ring were traced to their end; `u32::MAX` if all were.
    pub(super) whole_ring_jobs: u32,
    /// The queue has stored to one of the pointers in its PanVK context.
    pub(super) context_written: bool,
    /// PanVK's three progress counters, after the last job.
    pub(super) counters: [Value; 3],
    /// The index of the event at which the trace met its anchor.
    pub(super) anchored: Option<usize>,
}
