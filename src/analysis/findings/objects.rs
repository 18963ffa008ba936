// SPDX-License-Identifier: GPL-2.0

//! The state of each awaited object in the simulation, and the queues that wait for it.

use super::blockage::Awaited;
use super::index::Index;
use super::sim_queue::SimQueue;
use super::steps::Step;
use super::values::{Key, Reachable, Space, Threshold};
use crate::analysis::collections::list::{List, OutOfMemory};
use crate::analysis::collections::sort::{sort_by_key, PriorityQueue};
use crate::analysis::snapshot::Width;
use core::cmp::Reverse;

/// A queue that stands at a wait.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Waiter {
    condition: Threshold,
    sim: u32,
    step: u32,
}

pub(super) struct Object {
    key: Key,
    /// The live value, and the writes that have been run.
    pub(super) now: Reachable,
    /// The live value, and all writes.
    ever: Reachable,
    /// The waiters on a rising and on a falling value that `now` does not meet, easiest first.
    unmet: [PriorityQueue<Reverse<Waiter>>; 2],
}

impl Object {
    pub(super) fn max_value(&self) -> u64 {
        match self.key {
            Key::Object(_, _, width) => width.max_value(),
            Key::Fence(_) | Key::Timeline(_) => 1,
        }
    }
}

/// Every object and fence that some step waits for.
pub(super) struct Objects {
    index: Index,
    pub(super) objects: List<Object>,
}

impl Objects {
    pub(super) fn new(sims: &[SimQueue<'_>]) -> Result<Self, OutOfMemory> {
        let mut values = List::<(Key, u64)>::new();
        for sim in sims {
            for step in sim.steps.iter() {
                let Step::Wait { awaited, .. } = *step else {
                    continue;
                };
                let read = Threshold::of(sim.space, awaited).map(|(key, _, at)| (key, at));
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
            let now = Reachable::stored(reads[0].1, reads[reads.len() - 1].1);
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
        for sim in sims {
            for &step in sim.steps.iter() {
                for (object, reach) in this.effects(sim.space, step) {
                    this.objects[object].ever = this.objects[object].ever.and(reach);
                }
            }
        }
        Ok(this)
    }

    fn find(&self, key: Key) -> Option<usize> {
        self.index.find(key, &self.objects, |object| object.key)
    }

    pub(super) fn find_wait(
        &self,
        space: Space<'_>,
        awaited: Awaited<'_>,
    ) -> Option<(usize, Threshold)> {
        let (key, condition, _) = Threshold::of(space, awaited)?;
        Some((self.find(key)?, condition))
    }

    /// Returns what `step` does to each awaited object that it writes.
    #[inline(always)]
    pub(super) fn effects(
        &self,
        space: Space<'_>,
        step: Step<'_>,
    ) -> impl Iterator<Item = (usize, Reachable)> {
        let effects = match step {
            Step::Signal(&fence) => {
                let object = self.find(Key::Fence(fence));
                [object.map(|object| (object, Reachable::stored(1, 1))), None]
            }
            Step::Update(update) => {
                let place = update.address.map(|address| space.resolve(address));
                let effect = |width| {
                    let (space, address) = place?;
                    let object = self.find(Key::Object(space, address, width))?;
                    Some((object, Reachable::of(update, width)))
                };
                [effect(Width::Bits32), effect(Width::Bits64)]
            }
            Step::Wait { .. } | Step::Cut => [None, None],
        };
        effects.into_iter().flatten()
    }

    fn meets(&self, space: Space<'_>, awaited: Awaited<'_>, by: fn(&Object) -> Reachable) -> bool {
        self.find_wait(space, awaited)
            .is_some_and(|(object, condition)| {
                let object = &self.objects[object];
                by(object).meets(condition, object.max_value())
            })
    }

    /// Returns whether the writes run so far can meet a wait.
    pub(super) fn is_met(&self, space: Space<'_>, awaited: Awaited<'_>) -> bool {
        self.meets(space, awaited, |object| object.now)
    }

    /// Returns whether all queued writes together can meet a wait.
    pub(super) fn has_writer(&self, space: Space<'_>, awaited: Awaited<'_>) -> bool {
        self.meets(space, awaited, |object| object.ever)
    }

    /// Makes [`Self::write`] report the write that meets the present wait of `sim`, which has this `index`.
    pub(super) fn watch(&mut self, index: usize, sim: &SimQueue<'_>) -> Result<(), OutOfMemory> {
        let wait = sim.awaited();
        let Some((object, condition)) = wait.and_then(|w| self.find_wait(sim.space, w)) else {
            return Ok(());
        };
        let falling = matches!(condition, Threshold::AtMost(_));
        self.objects[object].unmet[usize::from(falling)].push(Reverse(Waiter {
            condition,
            sim: index as u32,
            step: sim.at as u32,
        }))
    }

    /// Runs `step`, and adds the queue and step of each watched wait that it meets to `met`.
    pub(super) fn write(
        &mut self,
        space: Space<'_>,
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
                    met.push((waiter.sim as usize, waiter.step as usize))?;
                }
            }
        }
        Ok(())
    }
}
