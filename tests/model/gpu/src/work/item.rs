// SPDX-License-Identifier: GPL-2.0

//! One piece of work, and what it has to do before it is finished.

use super::heap::{Heaps, Need};
use crate::mmu::{FailedAccess, View};
use gpu_mailbox::{Behaviour, Shader, Unit, Work, WorkState};
use gpu_stream::{Deed, Run, RunKind};
use std::collections::VecDeque;
use std::time::Duration;

/// What one shader does.
#[derive(Clone, Copy)]
pub(super) struct Act {
    pub(super) deed: Deed,
    pub(super) buffer: u64,
    pub(super) shader: Option<Shader>,
    /// The draw that a fragment shader belongs to.
    pub(super) draw: Option<Run>,
}

/// What a queue's work depends on during one turn.
#[derive(Clone, Copy)]
pub(crate) struct Conditions<'a> {
    pub(crate) memory: View<'a>,
    pub(crate) behaviour: &'a Behaviour,
    pub(crate) queue: usize,
    /// Whether another group keeps fragment work from starting.
    pub(crate) is_starved: bool,
}

/// What came of a turn of work.
#[derive(Default)]
pub(crate) struct News {
    pub(crate) has_moved: bool,
    pub(crate) endless: Vec<Work>,
    pub(crate) faults: Vec<(Work, FailedAccess)>,
}

pub(crate) struct Item {
    work: Work,
    acts: VecDeque<Act>,
    need: Option<Need>,
    /// `None` until the engine has started this item.
    pub(super) state: Option<WorkState>,
    /// How long the present shader has run.
    pub(super) spent: Duration,
}

impl Item {
    pub(super) fn new(work: Work, acts: VecDeque<Act>, need: Option<Need>) -> Self {
        Self {
            work,
            acts,
            need,
            state: None,
            spent: Duration::ZERO,
        }
    }

    pub(super) fn run(&self) -> Run {
        self.work.run
    }

    /// The work, with the shader that is running now.
    pub(super) fn work(&self) -> Work {
        self.acts.front().map_or(self.work, |act| Work {
            shader: act.shader,
            draw: act.draw,
            ..self.work
        })
    }

    pub(super) fn has_nothing_to_do(&self) -> bool {
        self.acts.is_empty() && self.need.is_none()
    }

    pub(super) fn is_starved(&self, conditions: Conditions<'_>) -> bool {
        let has_cores = !matches!(self.state, None | Some(WorkState::Starved));
        conditions.is_starved && self.run().kind == RunKind::Fragment && !has_cores
    }

    /// Ends the running shader, unless that shader has faulted.
    pub(super) fn release(&mut self) {
        if let Some(WorkState::Running | WorkState::Endless) = self.state {
            self.end_act();
        }
    }

    fn end_act(&mut self) {
        self.acts.pop_front();
        (self.state, self.spent) = (Some(WorkState::Running), Duration::ZERO);
    }

    /// Does what can be done now, and returns why the item is unfinished. Accesses are put off
    /// until the stream `is_at_rest`, so that a fault always finds the stream in the same place.
    pub(super) fn advance(
        &mut self,
        conditions: Conditions<'_>,
        is_at_rest: bool,
        heaps: &mut Heaps,
        news: &mut News,
    ) -> Option<WorkState> {
        if self.state == Some(WorkState::Faulted) {
            return self.state;
        }
        if self.is_starved(conditions) {
            return Some(WorkState::Starved);
        }
        if let Some(need) = &mut self.need {
            (heaps.get(need.heap)).supply(need, conditions.queue, conditions.memory);
            if need.chunks > 0 {
                return Some(WorkState::OutOfMemory);
            }
            self.need = None;
        }
        if conditions.behaviour.skip_shaders {
            self.acts.clear();
        }
        while let Some(&Act { deed, buffer, .. }) = self.acts.front() {
            let attempt = |unit, access, offset: u32| {
                let address = buffer.wrapping_add(offset.into());
                conditions.memory.attempt(address, access, unit)
            };
            let outcome = match deed {
                Deed::Endless => {
                    if self.state != Some(WorkState::Endless) {
                        news.endless.push(self.work());
                    }
                    return Some(WorkState::Endless);
                }
                Deed::TakeTime(time) if self.spent.as_millis() >= time.into() => Ok(()),
                Deed::Access(access, at) if is_at_rest => attempt(Unit::ShaderCore, access, at),
                Deed::TilerAccess(access, at) if is_at_rest => attempt(Unit::Tiler, access, at),
                _ => return Some(WorkState::Running),
            };
            if let Err(failure) = outcome {
                news.faults.push((self.work(), failure));
                return Some(WorkState::Faulted);
            }
            self.end_act();
        }
        None
    }
}
