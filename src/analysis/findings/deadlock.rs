// SPDX-License-Identifier: GPL-2.0

//! Finds, for a wait that the simulation could not pass, the queue that holds the write it needs.
//!
//! That write stands behind another such wait. If the write is in another queue, the two queues lead
//! to a cycle; if only the waiter's own queue has it, that is a self-deadlock. To answer in constant time
//! for each waiter, every object keeps its best two writers, so that one is left when the waiter's own
//! queue is taken out.

use super::blockage::Awaited;
use super::objects::Objects;
use super::sim_queue::SimQueue;
use super::values::Reachable;
use crate::analysis::collections::list::{List, OutOfMemory};

/// The two highest scores of different queues, so that one remains when a queue is left out.
#[derive(Clone, Copy, Default)]
struct BestTwo([Option<(u64, usize)>; 2]);

impl BestTwo {
    fn offer(&mut self, score: u64, sim: usize) {
        let [first, second] = &mut self.0;
        let beats = |rival: &Option<(u64, usize)>| rival.is_none_or(|(best, _)| score > best);
        let leads = first.is_some_and(|(_, leader)| leader == sim);
        if beats(first) {
            let former = first.replace((score, sim));
            if !leads {
                *second = former;
            }
        } else if !leads && beats(second) {
            *second = Some((score, sim));
        }
    }

    fn without(self, sim: usize) -> Option<(u64, usize)> {
        self.0.into_iter().flatten().find(|best| best.1 != sim)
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

/// The amounts that queues add to, or take from, one object.
#[derive(Clone, Copy, Default)]
struct Sum {
    largest: BestTwo,
    total: u128,
}

impl Sum {
    fn offer(&mut self, amount: u64, sim: usize) {
        if amount != 0 {
            self.largest.offer(amount, sim);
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
pub(super) struct UnrunWrites<'o> {
    objects: &'o Objects,
    unrun: List<Unrun>,
}

impl<'o> UnrunWrites<'o> {
    pub(super) fn new(objects: &'o Objects, sims: &[SimQueue<'_>]) -> Result<Self, OutOfMemory> {
        let mut unrun = List::collect(objects.objects.iter().map(|_| Unrun::default()))?;
        for (index, sim) in sims.iter().enumerate() {
            for (object, reach) in Self::writes(objects, sim) {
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
        sim: &'s SimQueue<'_>,
    ) -> impl Iterator<Item = (usize, Reachable)> + 's {
        let steps = sim.steps.iter().skip(sim.at);
        steps.flat_map(|&step| objects.effects(sim.space, step))
    }

    /// Returns another queue that can meet the wait of `sim`, which has this `index`. `None` means
    /// that the wait needs a write of its own queue.
    pub(super) fn writer(
        &self,
        index: usize,
        sim: &SimQueue<'_>,
        wait: Awaited<'_>,
    ) -> Option<usize> {
        let (found, condition) = self.objects.find_wait(sim.space, wait)?;
        let (object, unrun) = (&self.objects.objects[found], &self.unrun[found]);
        let meets = |reach| object.now.and(reach).meets(condition, object.max_value());

        let highest = unrun.highest.without(index);
        let lowest = unrun.lowest.without(index);
        let lowest = lowest.map(|(complement, sim)| (!complement, sim));
        let stored = |(value, _)| Reachable::stored(value, value);
        if let Some((_, setter)) = lowest
            .into_iter()
            .chain(highest)
            .find(|&s| meets(stored(s)))
        {
            return Some(setter);
        }

        let own = || {
            let writes = Self::writes(self.objects, sim);
            writes.filter_map(|(written, reach)| (written == found).then_some(reach))
        };
        let rise = Reachable {
            added: unrun.added.without(own().map(|own| own.added)),
            ..highest.map_or(Reachable::NOTHING, stored)
        };
        let fall = Reachable {
            subtracted: unrun.subtracted.without(own().map(|own| own.subtracted)),
            ..lowest.map_or(Reachable::NOTHING, stored)
        };
        let adder = unrun.added.largest.without(index);
        let writer = match adder {
            Some(_) if meets(rise) => adder,
            _ if meets(fall) => unrun.subtracted.largest.without(index),
            _ => None,
        };
        writer.map(|(_, writer)| writer)
    }
}
