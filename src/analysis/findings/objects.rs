// SPDX-License-Identifier: GPL-2.0

//! The values that each awaited object can reach.
//!
//! A fence counts as an object that goes from 0 to 1.

use super::index::Index;
use super::run::Lane;
use super::steps::Step;
use super::Awaited;
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::{sort_by_key, PriorityQueue};
use crate::analysis::snapshot::{
    AddressSpace, FenceId, FenceStatus, Purpose, SyncAccess, SyncOp, Width,
};
use core::cmp::Reverse;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Object(AddressSpace, u64, Width),
    Fence(FenceId),
}

impl Key {
    pub(super) fn of(space: AddressSpace, awaited: Awaited<'_>) -> Option<Self> {
        Condition::of(space, awaited).map(|(key, ..)| key)
    }
}

/// When a wait passes. Conditions of one kind sort from the easiest to the hardest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    Always,
    Above(u64),
    AtMost(Reverse<u64>),
}

impl Condition {
    /// Returns what the wait is on, its condition, and the value now, if all can be read.
    fn of(space: AddressSpace, awaited: Awaited<'_>) -> Option<(Key, Self, u64)> {
        match awaited {
            Awaited::Object(wait) => {
                let argument = wait.argument?;
                let condition = match wait.op {
                    SyncOp::WaitLe => Self::AtMost(Reverse(argument)),
                    SyncOp::WaitGt => Self::Above(argument),
                    SyncOp::WaitGe => argument.checked_sub(1).map_or(Self::Always, Self::Above),
                    _ => return None,
                };
                let key = Key::Object(space, wait.address?, wait.width);
                Some((key, condition, wait.live?.value))
            }
            Awaited::Fences(fences) | Awaited::Dependencies(fences) => {
                let fence = fences.first()?;
                let signalled = fence.status != FenceStatus::Pending;
                Some((Key::Fence(fence.id), Self::Above(0), signalled.into()))
            }
        }
    }
}

/// What some writes can do to an object, in any order.
#[derive(Clone, Copy)]
struct Reach {
    lowest: u64,
    highest: u64,
    /// These two saturate.
    added: u64,
    subtracted: u64,
}

impl Reach {
    const NOTHING: Self = Self::stored(u64::MAX, 0);

    const fn stored(lowest: u64, highest: u64) -> Self {
        Self {
            lowest,
            highest,
            added: 0,
            subtracted: 0,
        }
    }

    /// Returns what `update` does to an object of `width` at its address.
    fn of(update: &SyncAccess, width: Width) -> Self {
        let Some(argument) = update.argument.filter(|_| width == update.width) else {
            return Self::stored(0, width.max_value());
        };
        let value = argument & width.max_value();
        let negated = value.wrapping_neg() & width.max_value();
        match (update.op, update.purpose) {
            (SyncOp::Set, _) => Self::stored(value, value),
            _ if value <= negated => Self {
                added: value,
                ..Self::NOTHING
            },
            // It takes no more than it has just waited for, and no wait there is for less.
            (_, Some(Purpose::DescriptorRing)) => Self::NOTHING,
            _ => Self {
                subtracted: negated,
                ..Self::NOTHING
            },
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            lowest: self.lowest.min(other.lowest),
            highest: self.highest.max(other.highest),
            added: self.added.saturating_add(other.added),
            subtracted: self.subtracted.saturating_add(other.subtracted),
        }
    }

    fn meets(self, condition: Condition, max_value: u64) -> bool {
        let top = (self.highest.checked_add(self.added)).filter(|&top| top <= max_value);
        let is_exact = self.added.max(self.subtracted) != u64::MAX;
        let (lowest, highest) = match (self.lowest.checked_sub(self.subtracted), top) {
            (Some(bottom), Some(top)) if is_exact => (bottom, top),
            // The sum can wrap.
            _ => (0, max_value),
        };
        match condition {
            Condition::Always => true,
            Condition::Above(bound) => highest > bound,
            Condition::AtMost(bound) => lowest <= bound.0,
        }
    }
}

/// A lane that stands at a wait.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Waiter {
    condition: Condition,
    lane: u32,
    step: u32,
}

struct Object {
    key: Key,
    /// The live value, and the writes that have been run.
    now: Reach,
    /// The live value, and all writes.
    ever: Reach,
    /// The waiters on a rising and on a falling value that `now` does not meet, easiest first.
    unmet: [PriorityQueue<Reverse<Waiter>>; 2],
}

impl Object {
    fn max_value(&self) -> u64 {
        match self.key {
            Key::Object(_, _, width) => width.max_value(),
            Key::Fence(_) => 1,
        }
    }
}

/// Every object and fence that some step waits for.
pub(super) struct Objects {
    index: Index,
    objects: List<Object>,
}

impl Objects {
    pub(super) fn new(lanes: &[Lane<'_>]) -> Result<Self, OutOfMemory> {
        let mut values = List::<(Key, u64)>::new();
        for lane in lanes {
            for step in lane.steps.iter() {
                let Step::Wait { awaited, .. } = *step else {
                    continue;
                };
                let read = Condition::of(lane.queue.space, awaited).map(|(key, _, at)| (key, at));
                // A long queue waits for the same few objects again and again.
                let is_new = |read: &_| !values.iter().rev().take(4).any(|known| known == read);
                values.extend(read.filter(is_new))?;
            }
        }
        sort_by_key(&mut values, |&value| value);
        let reads = || values.chunk_by(|a, b| a.0 == b.0);
        let mut objects = List::new();
        objects.reserve(reads().count())?;
        objects.extend(reads().map(|reads| {
            // A value can change between two reads for one snapshot.
            let now = Reach::stored(reads[0].1, reads[reads.len() - 1].1);
            Object {
                key: reads[0].0,
                now,
                ever: now,
                unmet: Default::default(),
            }
        }))?;
        drop(values);

        let mut this = Self {
            index: Index::new(objects.iter().map(|object| object.key))?,
            objects,
        };
        for lane in lanes {
            for &step in lane.steps.iter() {
                for (object, reach) in this.effects(lane.queue.space, step) {
                    this.objects[object].ever = this.objects[object].ever.and(reach);
                }
            }
        }
        Ok(this)
    }

    fn find(&self, key: Key) -> Option<usize> {
        self.index.find(key, &self.objects, |object| object.key)
    }

    fn find_wait(&self, space: AddressSpace, awaited: Awaited<'_>) -> Option<(usize, Condition)> {
        let (key, condition, _) = Condition::of(space, awaited)?;
        Some((self.find(key)?, condition))
    }

    /// Returns what `step` does to each awaited object that it writes.
    fn effects(&self, space: AddressSpace, step: Step<'_>) -> impl Iterator<Item = (usize, Reach)> {
        let effects = match step {
            Step::Signal(&fence) => {
                let object = self.find(Key::Fence(fence));
                [object.map(|object| (object, Reach::stored(1, 1))), None]
            }
            Step::Update(update) => [Width::Bits32, Width::Bits64].map(|width| {
                let object = self.find(Key::Object(space, update.address?, width))?;
                Some((object, Reach::of(update, width)))
            }),
            Step::Wait { .. } | Step::Cut => [None, None],
        };
        effects.into_iter().flatten()
    }

    fn meets(&self, space: AddressSpace, awaited: Awaited<'_>, by: fn(&Object) -> Reach) -> bool {
        self.find_wait(space, awaited)
            .is_some_and(|(object, condition)| {
                let object = &self.objects[object];
                by(object).meets(condition, object.max_value())
            })
    }

    /// Returns whether the writes run so far can meet a wait.
    pub(super) fn is_met(&self, space: AddressSpace, awaited: Awaited<'_>) -> bool {
        self.meets(space, awaited, |object| object.now)
    }

    /// Returns whether all queued writes together can meet a wait.
    pub(super) fn has_writer(&self, space: AddressSpace, awaited: Awaited<'_>) -> bool {
        self.meets(space, awaited, |object| object.ever)
    }

    /// Has [`Self::write`] tell when it meets the wait at which `lane`, of this `index`, stands.
    pub(super) fn watch(&mut self, index: usize, lane: &Lane<'_>) -> Result<(), OutOfMemory> {
        let wait = lane.awaited();
        let Some((object, condition)) = wait.and_then(|w| self.find_wait(lane.queue.space, w))
        else {
            return Ok(());
        };
        let falling = matches!(condition, Condition::AtMost(_));
        self.objects[object].unmet[usize::from(falling)].push(Reverse(Waiter {
            condition,
            lane: index as u32,
            step: lane.at as u32,
        }))
    }

    /// Runs `step`, and adds the lane and step of each watched wait that it meets to `met`.
    pub(super) fn write(
        &mut self,
        space: AddressSpace,
        step: Step<'_>,
        met: &mut List<(usize, usize)>,
    ) -> Result<(), OutOfMemory> {
        for (object, reach) in self.effects(space, step) {
            let object = &mut self.objects[object];
            object.now = object.now.and(reach);
            let (now, max_value) = (object.now, object.max_value());
            for unmet in &mut object.unmet {
                while let Some(Reverse(waiter)) =
                    unmet.pop_if(|waiter| now.meets(waiter.0.condition, max_value))
                {
                    met.push((waiter.lane as usize, waiter.step as usize))?;
                }
            }
        }
        Ok(())
    }
}

/// The two highest scores of different lanes, so that one remains when a lane is left out.
#[derive(Clone, Copy, Default)]
struct BestTwo([Option<(u64, usize)>; 2]);

impl BestTwo {
    fn offer(&mut self, score: u64, lane: usize) {
        let [first, second] = &mut self.0;
        let beats = |rival: &Option<(u64, usize)>| rival.is_none_or(|(best, _)| score > best);
        let leads = first.is_some_and(|(_, leader)| leader == lane);
        if beats(first) {
            let former = first.replace((score, lane));
            if !leads {
                *second = former;
            }
        } else if !leads && beats(second) {
            *second = Some((score, lane));
        }
    }

    fn without(self, lane: usize) -> Option<(u64, usize)> {
        self.0.into_iter().flatten().find(|best| best.1 != lane)
    }
}

/// The writes to one object that have not been run.
#[derive(Clone, Copy, Default)]
struct Unrun {
    highest: BestTwo,
    /// Scored by the complement of the value.
    lowest: BestTwo,
    added: Sum,
    subtracted: Sum,
}

/// The amounts that lanes add to, or take from, one object.
#[derive(Clone, Copy, Default)]
struct Sum {
    largest: BestTwo,
    total: u128,
}

impl Sum {
    fn offer(&mut self, amount: u64, lane: usize) {
        if amount != 0 {
            self.largest.offer(amount, lane);
            self.total += u128::from(amount);
        }
    }

    /// Returns the total without `amounts`.
    fn without(self, amounts: impl Iterator<Item = u64>) -> u64 {
        let rest = amounts.fold(self.total, |sum, own| sum.saturating_sub(own.into()));
        rest.try_into().unwrap_or(u64::MAX)
    }
}

/// The writes that stand behind waits which nothing could meet.
pub(super) struct Backlog<'o> {
    objects: &'o Objects,
    unrun: List<Unrun>,
}

impl<'o> Backlog<'o> {
    pub(super) fn new(objects: &'o Objects, lanes: &[Lane<'_>]) -> Result<Self, OutOfMemory> {
        let mut unrun = List::collect(objects.objects.iter().map(|_| Unrun::default()))?;
        for (index, lane) in lanes.iter().enumerate() {
            for (object, reach) in Self::writes(objects, lane) {
                let unrun = &mut unrun[object];
                if reach.lowest <= reach.highest {
                    unrun.highest.offer(reach.highest, index);
                    unrun.lowest.offer(!reach.lowest, index);
                }
                unrun.added.offer(reach.added, index);
                unrun.subtracted.offer(reach.subtracted, index);
            }
        }
        Ok(Self { objects, unrun })
    }

    fn writes<'s>(
        objects: &'s Objects,
        lane: &'s Lane<'_>,
    ) -> impl Iterator<Item = (usize, Reach)> + 's {
        let steps = lane.steps.iter().skip(lane.at);
        steps.flat_map(|&step| objects.effects(lane.queue.space, step))
    }

    /// Returns another lane that can meet the wait of `lane`, which has this `index`. `None` means
    /// that the wait needs a write of its own lane.
    pub(super) fn writer(&self, index: usize, lane: &Lane<'_>, wait: Awaited<'_>) -> Option<usize> {
        let (found, condition) = self.objects.find_wait(lane.queue.space, wait)?;
        let (object, unrun) = (&self.objects.objects[found], &self.unrun[found]);
        let meets = |reach| object.now.and(reach).meets(condition, object.max_value());

        let highest = unrun.highest.without(index);
        let lowest = unrun.lowest.without(index);
        let lowest = lowest.map(|(complement, lane)| (!complement, lane));
        let stored = |(value, _)| Reach::stored(value, value);
        if let Some((_, setter)) = lowest
            .into_iter()
            .chain(highest)
            .find(|&s| meets(stored(s)))
        {
            return Some(setter);
        }

        let own = || {
            let writes = Self::writes(self.objects, lane);
            writes.filter_map(|(written, reach)| (written == found).then_some(reach))
        };
        let rise = Reach {
            added: unrun.added.without(own().map(|own| own.added)),
            ..highest.map_or(Reach::NOTHING, stored)
        };
        let fall = Reach {
            subtracted: unrun.subtracted.without(own().map(|own| own.subtracted)),
            ..lowest.map_or(Reach::NOTHING, stored)
        };
        let adder = unrun.added.largest.without(index).filter(|_| meets(rise));
        let subtracter = || {
            unrun
                .subtracted
                .largest
                .without(index)
                .filter(|_| meets(fall))
        };
        adder.or_else(subtracter).map(|(_, writer)| writer)
    }
}
