// SPDX-License-Identifier: GPL-2.0

//! The values that each awaited object can reach.
//!
//! A fence counts as an object that goes from 0 to 1.

use super::super::list::{List, OutOfMemory};
use super::super::snapshot::{AddressSpace, FenceId, FenceStatus, SyncOp, Width};
use super::super::sort::sort_by_key;
use super::index::Index;
use super::run::Lane;
use super::steps::Step;
use super::Awaited;
use core::cmp::Reverse;
use core::ops::Range;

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
    added: u128,
}

impl Reach {
    const NOTHING: Self = Self::stored(u64::MAX, 0);

    const fn stored(lowest: u64, highest: u64) -> Self {
        Self {
            lowest,
            highest,
            added: 0,
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            lowest: self.lowest.min(other.lowest),
            highest: self.highest.max(other.highest),
            added: self.added.saturating_add(other.added),
        }
    }

    fn meets(self, condition: Condition, max_value: u64) -> bool {
        let top = self.added.saturating_add(self.highest.into());
        let (lowest, highest) = match u64::try_from(top) {
            Ok(top) if top <= max_value => (self.lowest, top),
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

/// A step that waits.
#[derive(Clone, Copy)]
struct Waiter {
    object: u32,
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
    /// The waiters on a rising and on a falling value that `now` does not meet.
    unmet: [Range<u32>; 2],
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
    waiters: List<Waiter>,
}

impl Objects {
    pub(super) fn new(lanes: &[Lane<'_>]) -> Result<Self, OutOfMemory> {
        let waits = || {
            (0..).zip(lanes).flat_map(|(index, lane)| {
                (0..).zip(lane.steps.iter()).filter_map(move |(at, step)| {
                    let Step::Wait { awaited, .. } = *step else {
                        return None;
                    };
                    Some((index, at, Condition::of(lane.queue.space, awaited)?))
                })
            })
        };

        let mut values = List::collect(waits().map(|(_, _, (key, _, live))| (key, live)))?;
        sort_by_key(&mut values, |&value| value);
        let objects = values.chunk_by(|a, b| a.0 == b.0).map(|reads| {
            // A value can change between two reads for one snapshot.
            let now = Reach::stored(reads[0].1, reads[reads.len() - 1].1);
            Object {
                key: reads[0].0,
                now,
                ever: now,
                unmet: [0..0, 0..0],
            }
        });
        let objects = List::collect(objects)?;
        let mut this = Self {
            index: Index::new(objects.iter().map(|object| object.key))?,
            objects,
            waiters: List::new(),
        };
        drop(values);

        for (lane, step, (key, condition, _)) in waits() {
            let object = this.find(key).map(|object| object as u32);
            this.waiters.extend(object.map(|object| Waiter {
                object,
                condition,
                lane,
                step,
            }))?;
        }
        sort_by_key(&mut this.waiters, |waiter| {
            (waiter.object, waiter.condition, waiter.lane, waiter.step)
        });
        for (index, waiter) in (0..).zip(this.waiters.iter()) {
            let falling = matches!(waiter.condition, Condition::AtMost(_));
            let unmet = &mut this.objects[waiter.object as usize].unmet[usize::from(falling)];
            if Range::is_empty(unmet) {
                unmet.start = index;
            }
            unmet.end = index + 1;
        }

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
                let argument = update.argument.filter(|_| width == update.width);
                let reach = match argument.map(|value| value & width.max_value()) {
                    Some(value) if update.op == SyncOp::Set => Reach::stored(value, value),
                    Some(value) => Reach {
                        added: value.into(),
                        ..Reach::NOTHING
                    },
                    None => Reach::stored(0, width.max_value()),
                };
                Some((object, reach))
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

    /// Runs `step`, and adds the lane and step of each wait that it meets to `met`.
    pub(super) fn write(
        &mut self,
        space: AddressSpace,
        step: Step<'_>,
        met: &mut List<(usize, usize)>,
    ) -> Result<(), OutOfMemory> {
        for (object, reach) in self.effects(space, step) {
            let object = &mut self.objects[object];
            object.now = object.now.and(reach);
            let max_value = object.max_value();
            for unmet in &mut object.unmet {
                while unmet.start < unmet.end {
                    let waiter = self.waiters[unmet.start as usize];
                    if !object.now.meets(waiter.condition, max_value) {
                        break;
                    }
                    met.push((waiter.lane as usize, waiter.step as usize))?;
                    unmet.start += 1;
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
    adders: BestTwo,
    added: u128,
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
                } else if reach.added > 0 {
                    unrun.adders.offer(reach.added as u64, index);
                    unrun.added = unrun.added.saturating_add(reach.added);
                }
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

        let own = Self::writes(self.objects, lane).filter(|&(written, _)| written == found);
        let sum = Reach {
            added: own.fold(unrun.added, |sum, (_, own)| sum.saturating_sub(own.added)),
            ..highest.map_or(Reach::NOTHING, stored)
        };
        let (_, adder) = unrun.adders.without(index)?;
        meets(sum).then_some(adder)
    }
}
