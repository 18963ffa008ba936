// SPDX-License-Identifier: GPL-2.0

//! What follows from how Mesa's Vulkan driver, PanVK, builds its streams.
//!
//! A Vulkan queue is a group of three streams, which order their work through three 64-bit barrier
//! objects. Only stream `j` adds to object `j`, which is called a signal. Each stream loads the
//! objects' address from its [context](super::context), and waits for object `j` to pass a progress
//! counter of its own plus a constant. Jobs that finished long ago set all of these registers, and
//! no register can be read. But:
//!
//! - a stream that is blocked on a barrier gives away the address, and one of its counters;
//! - between command buffers, object `j` holds stream `j`'s counter `j`, plus 1;
//! - every stream gets every command buffer, so after the last job they have the same counters.
//!
//! None of this is used unless the streams have PanVK's form and the deductions agree.

mod equal_waits;

use super::context;
use super::position::{Deduction, Position, Standing};
use super::reader::Reader;
use super::term::{Base, Contradiction, Term, Value};
use super::trace::{Event, Trace};
use crate::analysis::capture::input::{BlockedWait, Group};
use crate::analysis::capture::isa::Architecture;
use crate::analysis::snapshot::{Purpose, SyncOp, Width};

const STREAMS: usize = 3;
const OBJECT_SIZE: u64 = 16;
const BARRIERS_ALIGNMENT: u64 = 64;
const FIRST_VALUE: u64 = 1;

/// The context's first field points to the barrier objects. The others move between releases of
/// Mesa, so they are recognised by their use.
const BARRIERS: Base = Base::field(0);

/// The size of each of an event's words, with its error.
const EVENT_WORD_SIZE: u64 = 8;

/// Work rotates through these scoreboard slots, and more where there are more. A WAIT for all of
/// these is one for all work.
const WORK_SLOTS: u16 = 0xf8;

/// The most slots that work rotates through: all but the first three.
const MOST_WORK_SLOTS: usize = 13;

/// What listing one stream of a Vulkan queue needs to know beyond its trace.
#[derive(Clone, Copy)]
pub(super) struct Stream {
    index: usize,
    /// Each of its signals runs, though it may stand in a switch that has no default.
    pub(super) signals_are_certain: bool,
    /// At most so many of the signals before its position are unfinished.
    pub(super) signals_in_flight: usize,
}

impl Stream {
    /// The slots that a deferred operation waits for, where an earlier job has chosen them.
    pub(super) const USUAL_SLOTS: u16 = WORK_SLOTS;

    /// Returns the address of the object that it signals.
    pub(super) fn barrier(self) -> Term {
        barrier(self.index)
    }
}

fn barrier(index: usize) -> Term {
    Term::start_of(BARRIERS).plus(index as u64 * OBJECT_SIZE)
}

#[inline(always)]
pub(super) fn uses_barrier(event: &Event) -> bool {
    event.address().is_some_and(|term| term.base == BARRIERS)
}

#[inline(always)]
pub(super) fn is_signal(event: &Event) -> bool {
    uses_barrier(event) && event.op == SyncOp::Add
}

fn count_signals(events: &[Event]) -> u64 {
    events.iter().filter(|event| is_signal(event)).count() as u64
}

fn is_event_wait(wait: &BlockedWait) -> bool {
    let word = wait.address % Purpose::EVENT_SIZE;
    (wait.op, wait.width, wait.value) == (SyncOp::WaitGt, Width::Bits32, 0)
        && word % EVENT_WORD_SIZE == 0
        && word / EVENT_WORD_SIZE < STREAMS as u64
}

/// Returns what the object of `event`, in a stream of a Vulkan queue, is for.
#[inline(always)]
pub(super) fn purpose(event: &Event) -> Option<Purpose> {
    let address = event.address()?;
    match address.base {
        BARRIERS => Some(Purpose::Barrier),
        Base::LINKED => Some(Purpose::Query),
        Base::ZERO => {
            let wait = BlockedWait {
                address: address.offset,
                value: event.argument()?.certain()?,
                op: event.op,
                width: event.width,
            };
            is_event_wait(&wait).then_some(Purpose::Event)
        }
        base => base.field_index().map(|_| Purpose::DescriptorRing),
    }
}

/// The same for the `wait` that blocks `stream`, whose place in the trace may be in doubt.
pub(super) fn purpose_of_blocked(stream: &Standing<'_>, wait: &BlockedWait) -> Option<Purpose> {
    let resolve = |index| stream.deduced.bindings.resolve(barrier(index));
    if (0..STREAMS)
        .filter_map(resolve)
        .any(|at| at.value == wait.address)
    {
        Some(Purpose::Barrier)
    } else if is_event_wait(wait) {
        Some(Purpose::Event)
    } else {
        equal_waits::descriptor_ring(stream).map(|_| Purpose::DescriptorRing)
    }
}

/// If `streams` have PanVK's form, deduces their pointers and counters, and from those the
/// positions that were in doubt.
#[inline(never)]
pub(super) fn infer(
    group: &Group<'_>,
    streams: &mut [Standing<'_>],
    reader: &mut Reader<'_>,
) -> Option<[Stream; STREAMS]> {
    let streams: &mut [Standing<'_>; STREAMS] = streams.try_into().ok()?;
    let queue = VulkanQueue::recognise(group.architecture, streams)?;
    for (index, stream) in streams.iter_mut().enumerate() {
        equal_waits::narrow_event(index, stream);
    }
    // Counters tie the streams to each other and to memory, so all must be of one moment.
    let is_still = group.is_still && !streams.iter().any(|stream| stream.trace.moved_on);
    if is_still {
        equal_waits::narrow_descriptor_ring(streams, reader);
    }
    for with_counters in [true, false].into_iter().skip(usize::from(!is_still)) {
        let [first, second, third] = &*streams;
        let mut deduced = [first.deduced, second.deduced, third.deduced];
        if (queue.deduce(streams, &mut deduced, reader, with_counters)).is_ok() {
            for (stream, deduced) in streams.iter_mut().zip(&deduced) {
                stream.deduced = *deduced;
            }
            break;
        }
    }
    Some([0, 1, 2].map(|index| Stream {
        index,
        signals_are_certain: queue.signals_add_up[index],
        signals_in_flight: queue.signals_in_flight(index, &streams[index], reader),
    }))
}

/// A group that has PanVK's form.
struct VulkanQueue {
    architecture: Architecture,
    /// Each counter, as the oldest unfinished job of any stream found it.
    counters: [Term; STREAMS],
    /// Whether each stream signals as often as it adds to its own counter.
    signals_add_up: [bool; STREAMS],
    has_signals: bool,
}

type Streams<'a> = [Standing<'a>; STREAMS];
type Deductions = [Deduction; STREAMS];

impl VulkanQueue {
    /// Checks every use of the context's pointers against what PanVK emits.
    fn recognise(architecture: Architecture, streams: &Streams<'_>) -> Option<Self> {
        let registers = context::counter_registers(architecture);
        let mut this = Self {
            architecture,
            counters: registers.map(|pair| Term::start_of(Base::initial(pair))),
            signals_add_up: [false; STREAMS],
            has_signals: false,
        };
        for (index, Standing { queue, trace, .. }) in streams.iter().enumerate() {
            let conforms = usize::from(queue.index) == index
                && trace.written_fields & 1 == 0
                && (trace.events.iter()).all(|event| this.conforms(index, trace, event));
            conforms.then_some(())?;
            let signals = count_signals(&trace.events);
            // A command buffer adds to the counter at its end, which a cut may have taken.
            this.signals_add_up[index] = this.last_counter(trace, index).is_some_and(|counter| {
                counter.offset == signals || (counter.offset < signals && trace.truncated.is_some())
            });
            this.has_signals |= signals != 0;
        }
        Some(this)
    }

    #[inline(always)]
    fn conforms(&self, stream: usize, trace: &Trace, event: &Event) -> bool {
        let Some(Term { base, offset }) = event.address() else {
            return true;
        };
        match (base, event.op, event.width) {
            (BARRIERS, _, _) if event.repeats || offset % OBJECT_SIZE != 0 => false,
            (BARRIERS, SyncOp::Add, Width::Bits64) => {
                offset == barrier(stream).offset && event.argument() == Some(Term::constant(1))
            }
            (BARRIERS, SyncOp::WaitGt, Width::Bits64) => {
                let counter = self.counters.get((offset / OBJECT_SIZE) as usize);
                counter.is_some_and(|counter| {
                    (event.argument()).is_none_or(|term| term.base == counter.base)
                })
            }
            (BARRIERS, ..) => false,
            (Base::LINKED, op, width) => (op, width) == (SyncOp::Set, Width::Bits32),
            (_, op, width) => base.field_index().is_none_or(|field| {
                matches!(op, SyncOp::Add | SyncOp::WaitGt)
                    && width == Width::Bits32
                    && trace.written_fields & (1 << field) == 0
            }),
        }
    }

    /// Returns the counter for `object` where `trace` ends.
    fn last_counter(&self, trace: &Trace, object: usize) -> Value {
        let base = self.counters.get(object)?.base;
        (*trace.counters.get(object)?).filter(|term| term.base == base)
    }

    #[inline(never)]
    fn deduce(
        &self,
        streams: &Streams<'_>,
        deduced: &mut Deductions,
        reader: &mut Reader<'_>,
        with_counters: bool,
    ) -> Result<(), Contradiction> {
        if let Some(barriers) = self.find_barriers(streams, reader) {
            share(deduced, Term::start_of(BARRIERS), barriers)?;
        }
        for stream in streams {
            if let Some((ring, wait)) = equal_waits::descriptor_ring(stream) {
                share(deduced, ring, wait.address)?;
            }
        }
        // Each stream's position may wait for that of another, and the last still has to tell.
        let mut seen = [None; STREAMS];
        for _ in 0..=STREAMS {
            for (index, stream) in streams.iter().enumerate() {
                if seen[index] == Some(deduced[index].bindings.count()) {
                    continue;
                }
                learn_from_wait(deduced, index, stream)?;
                if with_counters {
                    self.learn_from_object(&mut deduced[index], index, stream, reader)?;
                    self.share_counters(streams, deduced, index)?;
                }
                seen[index] = Some(deduced[index].bindings.count());
            }
        }
        Ok(())
    }

    /// Returns the address of the barrier objects, if a stream is blocked on one.
    fn find_barriers(&self, streams: &Streams<'_>, reader: &mut Reader<'_>) -> Option<u64> {
        let on_barrier = streams.iter().find_map(|stream| {
            let wait = stream.queue.evidence.wait()?;
            let is_barrier = match stream.deduced.position {
                Position::At(_) => stream
                    .event_at(stream.deduced.position)
                    .is_some_and(uses_barrier),
                Position::AtOrAfter(_) => {
                    let mut candidates = stream.candidates(&stream.deduced.bindings);
                    candidates.all(|(_, event)| uses_barrier(event))
                }
                // PanVK waits for no other object of this size.
                Position::BeyondCut(_) => {
                    self.has_signals && (wait.op, wait.width) == (SyncOp::WaitGt, Width::Bits64)
                }
                Position::Unknown | Position::Idle => false,
            };
            is_barrier.then_some(wait.address)
        })?;
        let barriers = on_barrier - on_barrier % BARRIERS_ALIGNMENT;
        let has_started = |index| {
            let object = reader.object(barriers + barrier(index).offset, Width::Bits64);
            object.is_some_and(|object| object.value >= FIRST_VALUE)
        };
        (0..STREAMS).all(has_started).then_some(barriers)
    }

    /// Returns how many signals a stream has issued since the start of its oldest job.
    fn signals_issued(&self, index: usize, stream: &Standing<'_>, at: Position) -> Option<u64> {
        let before = match at {
            Position::Idle => &[],
            Position::At(at) => stream.trace.events.get(..at)?,
            _ => return None,
        };
        self.signals_add_up
            .get(index)?
            .then(|| count_signals(before))
    }

    /// Learns a stream's own counter from its object, and from how often it has signalled since.
    fn learn_from_object(
        &self,
        own: &mut Deduction,
        index: usize,
        stream: &Standing<'_>,
        reader: &mut Reader<'_>,
    ) -> Result<(), Contradiction> {
        let is_in_doubt = matches!(own.position, Position::At(at)
            if stream.in_flight(at, WORK_SLOTS).any(is_signal));
        let address = own.bindings.resolve(barrier(index));
        let live = address.and_then(|address| reader.object(address.value, Width::Bits64));
        let (Some(live), Some(counter)) = (live.filter(|_| !is_in_doubt), self.counters.get(index))
        else {
            return Ok(());
        };
        match self.signals_issued(index, stream, own.position) {
            // Each command buffer ends by cleaning the GPU's caches.
            Some(issued) if issued == 0 || !live.possibly_old => {
                (own.bindings).learn(counter.plus(FIRST_VALUE + issued), live.value, true)
            }
            _ => Ok(()),
        }
    }

    /// Passes the counters that a stream will end with on to the others.
    fn share_counters(
        &self,
        streams: &Streams<'_>,
        deduced: &mut Deductions,
        index: usize,
    ) -> Result<(), Contradiction> {
        let final_counter = |stream: &Standing<'_>, object| {
            (self.last_counter(stream.trace, object)).filter(|_| stream.trace.truncated.is_none())
        };
        for object in 0..STREAMS {
            let last = final_counter(&streams[index], object);
            let Some(total) = last.and_then(|term| deduced[index].bindings.resolve(term)) else {
                continue;
            };
            for (other, deduced) in streams.iter().zip(deduced.iter_mut()) {
                if let Some(last) = final_counter(other, object) {
                    deduced.bindings.learn(last, total.value, true)?;
                }
            }
        }
        Ok(())
    }

    /// Returns the most signals that can be unfinished at a stream's position.
    fn signals_in_flight(
        &self,
        index: usize,
        stream: &Standing<'_>,
        reader: &mut Reader<'_>,
    ) -> usize {
        let Deduction { position, bindings } = &stream.deduced;
        let mut by_value = || {
            let start = bindings.resolve(self.counters.get(index)?.plus(FIRST_VALUE))?;
            let live = reader.object(bindings.resolve(barrier(index))?.value, Width::Bits64)?;
            let finished = live.value.checked_sub(start.value)?;
            self.signals_issued(index, stream, *position)?
                .checked_sub(finished)
        };
        let has_any = matches!(*position, Position::At(at)
            if stream.in_flight(at, WORK_SLOTS).any(is_signal));
        match has_any.then(&mut by_value).flatten() {
            Some(count) => count as usize,
            // A slot is emptied before it is used again, but not by a WAIT that can be followed.
            None if self.architecture == Architecture::V10 => WORK_SLOTS.count_ones() as usize,
            None => MOST_WORK_SLOTS,
        }
    }
}

/// Narrows down a stream's position, and learns the operands of its blocked wait.
fn learn_from_wait(
    deduced: &mut Deductions,
    index: usize,
    stream: &Standing<'_>,
) -> Result<(), Contradiction> {
    let own = deduced.get_mut(index).ok_or(Contradiction)?;
    if let Position::AtOrAfter(_) = own.position {
        own.position = match stream.position_given(&own.bindings) {
            Position::Unknown if stream.sees_whole_job() => return Err(Contradiction),
            Position::Unknown => Position::BeyondCut(None),
            narrowed => narrowed,
        };
    }
    let (Some(event), Some(wait)) = (stream.event_at(own.position), stream.queue.evidence.wait())
    else {
        return Ok(());
    };
    if !stream.fits(event, &own.bindings) {
        return Err(Contradiction);
    }
    let counter = event.argument().filter(|_| uses_barrier(event));
    counter.map_or(Ok(()), |counter| {
        own.bindings.learn(counter, wait.value, true)
    })
}

/// Tells every stream that `pointer` equals `value`.
fn share(deduced: &mut Deductions, pointer: Term, value: u64) -> Result<(), Contradiction> {
    (deduced.iter_mut()).try_for_each(|stream| stream.bindings.learn(pointer, value, true))
}
