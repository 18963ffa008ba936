// SPDX-License-Identifier: GPL-2.0

//! Dead firmware, and the resets that follow.

use super::scene::{Cast, Scene};
use super::work::Batch;
use crate::model::{self, power, Counters, Mishap};
use crate::wait_until;

/// Longer than any test waits.
const A_LONG_TIME_MS: u32 = 600_000;

impl Scene {
    /// Plays a healthy dispatch that lasts until [`model::release_stalls`], and returns the slot
    /// that the group keeps meanwhile.
    #[track_caller]
    pub fn keep_busy(&mut self) -> u8 {
        let batch = Batch {
            count: 1,
            odd: 1,
            ..Batch::default()
        };
        self.long_job(batch, A_LONG_TIME_MS);
        self.truth().slot.expect("a busy group has a slot")
    }
}

/// A mishap that Panthor will answer with a reset, once it has noticed.
pub struct Reset {
    before: Counters,
    /// Destroying a group on a slot makes Panthor's scheduler ask the firmware for something.
    trigger: Option<Scene>,
    _awake: power::Awake,
}

impl Reset {
    /// Lets the `mishaps` happen, to a GPU on which some scene [is busy](Scene::keep_busy).
    ///
    /// Left alone, Panthor notices a page fault at once. Anything else has to wait for a job's
    /// timeout, for its ping, or for a tick, of which two busy groups get one every 10 ms.
    #[track_caller]
    pub fn after(mishaps: &[Mishap]) -> Self {
        let _awake = power::keep_awake();
        let trigger = Some(Scene::new(Cast::ALONE));
        let before = model::counters();
        mishaps.iter().copied().for_each(model::strike);
        Self {
            before,
            trigger,
            _awake,
        }
    }

    /// Makes Panthor notice now, and waits until it has tried to boot the firmware again.
    #[track_caller]
    pub fn provoke(&mut self) {
        self.trigger = None;
        self.wait();
    }

    /// Waits until Panthor has tried to boot the firmware again.
    #[track_caller]
    pub fn wait(&self) {
        wait_until("the GPU to be reset", || {
            let now = model::counters();
            now.resets > self.before.resets && now.boots > self.before.boots
        });
    }
}
