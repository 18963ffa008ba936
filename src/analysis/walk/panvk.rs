// SPDX-License-Identifier: GPL-2.0

//! Everything that rests on how Mesa's Vulkan driver, PanVK, builds its streams.
//!
//! A Vulkan queue is a group of three streams, which order their work through three 64-bit barrier
//! objects. Only stream `j` adds to object `j`. Each stream loads the objects' address through a
//! context register, and waits for object `j` to pass a progress counter of its own plus a constant.
//! Jobs that finished long ago set all of these registers, and no register can be read. But:
//!
//! - a stream that is blocked on a barrier gives away the address, and one of its counters;
//! - between command buffers, object `j` holds stream `j`'s counter `j`, plus 1;
//! - every stream gets every command buffer, so after the last job they have the same counters.
//!
//! None of this is used unless the streams have PanVK's form and the deductions agree.

use super::super::isa::{Architecture, SyncInstruction};
use super::super::snapshot::{SyncOp, Width};
use super::position::{Deduction, Position, Standing};
use super::reader::Reader;
use super::registers::Registers;
use super::term::{Base, Contradiction, Term, Value};
use super::trace::{Event, Trace};

const STREAMS: usize = 3;
const OBJECT_SIZE: u64 = 16;
const BARRIERS_ALIGNMENT: u64 = 64;
const FIRST_VALUE: u64 = 1;

/// The pointers in a stream's context, by offset.
const POINTERS: [(u64, Base); 2] = [(0, Base::Barriers), (24, Base::DescriptorRing)];

fn context(architecture: Architecture) -> Base {
    Base::Initial(architecture.registers() - 6)
}

fn counter_register(architecture: Architecture, object: usize) -> u8 {
    architecture.registers() - 12 + 2 * object as u8
}

fn start_of(base: Base) -> Term {
    Term { base, offset: 0 }
}

/// Returns the progress counters in `registers`.
pub(super) fn counters(architecture: Architecture, registers: &Registers) -> [Value; STREAMS] {
    [0, 1, 2].map(|object| registers.get(counter_register(architecture, object), Width::Bits64))
}

/// Returns the pointer that a load from `address` gives, if that is in the context.
pub(super) fn pointer_at(architecture: Architecture, address: Term) -> Value {
    let (_, base) = POINTERS.iter().find(|(at, _)| *at == address.offset)?;
    (address.base == context(architecture)).then_some(start_of(*base))
}

/// Returns whether a store of `size` bytes to `address` changes a pointer in the context.
pub(super) fn overlaps_pointer(architecture: Architecture, address: Term, size: u64) -> bool {
    let overlaps =
        |at: u64| at.wrapping_sub(address.offset) < size || address.offset.wrapping_sub(at) < 8;
    address.base == context(architecture) && POINTERS.iter().any(|(at, _)| overlaps(*at))
}

/// Returns the barrier object that `event` uses, if any, by its number.
fn barrier_of(event: &Event) -> Option<u64> {
    let address = event.address.filter(|term| term.base == Base::Barriers)?;
    Some(address.offset / OBJECT_SIZE)
}

fn is_signal(event: &Event) -> bool {
    barrier_of(event).is_some() && event.instruction.op == SyncOp::Add
}

/// Counts the signals that run among `events`.
///
/// Architecture 10 cannot name a scoreboard slot by a register, so a signal there is a switch with
/// one copy for each slot.
fn count_signals(events: &[Event]) -> u64 {
    let mut last = None;
    let signals = events.iter().filter(|event| is_signal(event));
    let distinct = signals.filter(|signal| {
        let previous = core::mem::replace(&mut last, signal.region);
        signal.region.is_none() || signal.region != previous
    });
    distinct.count() as u64
}

/// The three streams of a group that has PanVK's form.
pub(super) struct Streams<'s, 'a> {
    architecture: Architecture,
    streams: &'s mut [Standing<'a>; STREAMS],
}

type Deductions = [Deduction; STREAMS];

impl<'s, 'a> Streams<'s, 'a> {
    /// Checks every use of the context's pointers against what PanVK emits.
    pub(super) fn recognise(
        architecture: Architecture,
        streams: &'s mut [Standing<'a>],
    ) -> Option<Self> {
        let this = Self {
            architecture,
            streams: streams.try_into().ok()?,
        };
        let conforms = this.streams.iter().enumerate().all(|(index, stream)| {
            usize::from(stream.queue.index) == index
                && !stream.trace.context_written
                && (stream.trace.events.iter()).all(|event| this.conforms(index, event))
        });
        conforms.then_some(this)
    }

    fn conforms(&self, stream: usize, event: &Event) -> bool {
        let SyncInstruction { op, width, .. } = event.instruction;
        let Some(Term { base, offset }) = event.address else {
            return true;
        };
        let object = (offset / OBJECT_SIZE) as usize;
        let is_barrier = width == Width::Bits64 && offset % OBJECT_SIZE == 0 && object < STREAMS;
        match (base, op) {
            (Base::Barriers, _) if !is_barrier || event.repeats => false,
            (Base::Barriers, SyncOp::Add) => {
                object == stream && event.argument == Some(Term::constant(1))
            }
            (Base::Barriers, SyncOp::WaitGt) => {
                (event.argument).is_none_or(|term| term.base == self.counter(object).base)
            }
            (Base::DescriptorRing, SyncOp::Add | SyncOp::WaitGt) => {
                width == Width::Bits32 && offset == 0
            }
            (Base::Barriers | Base::DescriptorRing, _) => false,
            _ => true,
        }
    }

    /// Returns the counter for `object` as the oldest unfinished job found it.
    fn counter(&self, object: usize) -> Term {
        start_of(Base::Initial(counter_register(self.architecture, object)))
    }

    /// Returns the counter for `object` after the last job of `trace`.
    fn final_counter(&self, trace: &Trace, object: usize) -> Value {
        (*trace.counters.get(object)?).filter(|term| term.base == self.counter(object).base)
    }

    /// Returns whether a stream signals as often as it adds to its own counter.
    fn signals_add_up(&self, index: usize, trace: &Trace) -> bool {
        (self.final_counter(trace, index)).is_some_and(|c| c.offset == count_signals(&trace.events))
    }

    /// Deduces the pointers and counters, and from them the positions that were in doubt.
    #[inline(never)]
    pub(super) fn infer(&mut self, reader: &mut Reader<'_>) {
        for with_counters in [true, false] {
            let [first, second, third] = &*self.streams;
            let mut deduced = [first.deduced, second.deduced, third.deduced];
            if self.deduce(&mut deduced, reader, with_counters).is_ok() {
                for (stream, deduced) in self.streams.iter_mut().zip(&deduced) {
                    stream.deduced = *deduced;
                }
                return;
            }
        }
    }

    #[inline(never)]
    fn deduce(
        &self,
        deduced: &mut Deductions,
        reader: &mut Reader<'_>,
        with_counters: bool,
    ) -> Result<(), Contradiction> {
        if let Some(barriers) = self.find_barriers(reader) {
            share(deduced, start_of(Base::Barriers), barriers)?;
        }
        // Each stream's position may wait for that of another, and the last still has to tell.
        for _ in 0..=STREAMS {
            for (index, stream) in self.streams.iter().enumerate() {
                self.learn_from_wait(deduced, index, stream)?;
                if with_counters {
                    self.learn_from_object(deduced, index, stream, reader)?;
                    self.share_counters(deduced, index, stream)?;
                }
            }
        }
        Ok(())
    }

    /// Returns the address of the barrier objects, if a stream is blocked on one.
    fn find_barriers(&self, reader: &mut Reader<'_>) -> Option<u64> {
        let mut by_alignment = None;
        let mut unanimous = None;
        for stream in self.streams.iter().filter(|stream| stream.sees_whole_job()) {
            let (Position::At(_) | Position::AtOrAfter(_), Some(wait)) =
                (stream.deduced.position, stream.queue.evidence.wait())
            else {
                continue;
            };
            let implied = || {
                stream
                    .candidates(&stream.deduced.bindings)
                    .map(|(_, event)| {
                        barrier_of(event)
                            .map(|object| wait.address.wrapping_sub(object * OBJECT_SIZE))
                    })
            };
            let first = implied().next().flatten();
            if implied().all(|address| address == first) {
                unanimous = unanimous.or(first);
            } else if implied().all(|address| address.is_some()) {
                let aligned = implied().flatten().find(|at| at % BARRIERS_ALIGNMENT == 0);
                by_alignment = by_alignment.or(aligned);
            }
        }
        unanimous.or(by_alignment).filter(|&barriers| {
            (0..STREAMS as u64).all(|object| {
                let address = barriers.wrapping_add(object * OBJECT_SIZE);
                (reader.object(address, Width::Bits64)).is_some_and(|o| o.value >= FIRST_VALUE)
            })
        })
    }

    /// Narrows down a stream's position, and learns the operands of its blocked wait.
    fn learn_from_wait(
        &self,
        deduced: &mut Deductions,
        index: usize,
        stream: &Standing<'_>,
    ) -> Result<(), Contradiction> {
        let own = deduced.get_mut(index).ok_or(Contradiction)?;
        if let Position::At(_) | Position::AtOrAfter(_) = own.position {
            own.position = stream.position_given(&own.bindings);
            if own.position == Position::Unknown {
                return Err(Contradiction);
            }
        }
        let event = stream.event_at(own.position);
        let (Some(event), Some(wait)) = (event, stream.queue.evidence.wait()) else {
            return Ok(());
        };
        match (event.address, event.argument) {
            (Some(address), _) if address.base == Base::DescriptorRing => {
                share(deduced, address, wait.address)
            }
            (_, Some(counter)) if barrier_of(event).is_some() => {
                own.bindings.learn(counter, wait.value, true)
            }
            _ => Ok(()),
        }
    }

    /// Learns a stream's own counter from its object, and from how often it has signalled since.
    fn learn_from_object(
        &self,
        deduced: &mut Deductions,
        index: usize,
        stream: &Standing<'_>,
        reader: &mut Reader<'_>,
    ) -> Result<(), Contradiction> {
        let own = deduced.get_mut(index).ok_or(Contradiction)?;
        let signalled = match own.position {
            Position::Idle => 0,
            Position::At(at) if !stream.in_flight(at).any(is_signal) => {
                count_signals(stream.trace.events.get(..at).unwrap_or_default())
            }
            _ => return Ok(()),
        };
        let object = start_of(Base::Barriers).plus(index as u64 * OBJECT_SIZE);
        let live = (own.bindings.resolve(object))
            .and_then(|address| reader.object(address.value, Width::Bits64))
            // Each command buffer ends by cleaning the GPU's caches.
            .filter(|live| !live.possibly_old || signalled == 0);
        match live {
            Some(live) if self.signals_add_up(index, &stream.trace) => {
                let expected = self.counter(index).plus(FIRST_VALUE + signalled);
                own.bindings.learn(expected, live.value, true)
            }
            _ => Ok(()),
        }
    }

    /// Passes the counters that a stream will end with on to the others.
    fn share_counters(
        &self,
        deduced: &mut Deductions,
        index: usize,
        stream: &Standing<'_>,
    ) -> Result<(), Contradiction> {
        for object in 0..STREAMS {
            let own = deduced.get(index).ok_or(Contradiction)?;
            let last = self.final_counter(&stream.trace, object);
            let Some(total) = last.and_then(|term| own.bindings.resolve(term)) else {
                continue;
            };
            for (other, deduced) in self.streams.iter().zip(deduced.iter_mut()) {
                if let Some(last) = self.final_counter(&other.trace, object) {
                    deduced.bindings.learn(last, total.value, true)?;
                }
            }
        }
        Ok(())
    }

    /// Leaves one signal in place of the copies in each switch, of which exactly one runs.
    pub(super) fn fold_signals(&mut self) {
        let counted = [0, 1, 2].map(|index| {
            (self.streams.get(index)).is_some_and(|s| self.signals_add_up(index, &s.trace))
        });
        for (stream, _) in self.streams.iter_mut().zip(counted).filter(|(_, ok)| *ok) {
            let mut last = None;
            for signal in stream.trace.events.iter_mut().filter(|e| is_signal(e)) {
                if let Some(region) = signal.region.take() {
                    signal.inferred = true;
                    signal.is_copy = last.replace(region) == Some(region);
                }
            }
        }
    }
}

/// Tells every stream that `pointer` equals `value`.
fn share(deduced: &mut Deductions, pointer: Term, value: u64) -> Result<(), Contradiction> {
    (deduced.iter_mut()).try_for_each(|stream| stream.bindings.learn(pointer, value, true))
}
