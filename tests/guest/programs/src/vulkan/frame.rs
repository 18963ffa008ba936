// SPDX-License-Identifier: GPL-2.0

//! Several command buffers of like work, in which one dispatch or draw is odd.

use crate::vulkan::{Barrier, Device, Load, Shader, Usage};
use ash::prelude::VkResult;

/// A submission. All its numbers count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// How many command buffers it has.
    pub buffers: u32,
    /// What each of them holds.
    pub load: Load,
    /// The command buffer with the odd work.
    pub odd_buffer: u32,
    /// Which of its dispatches or passes that is.
    pub odd_number: u32,
    /// For a pass, which of its draws.
    pub odd_draw: u32,
    /// For a dispatch, its workgroups.
    pub odd_workgroups: [u32; 3],
}

impl Frame {
    /// Three command buffers of 300 dispatches. The odd one is dispatch 41 of the second.
    pub const COMPUTE: Self = Self {
        buffers: 3,
        load: Load::dispatches(300).of_size([8, 8, 1]),
        odd_buffer: 2,
        odd_number: 41,
        odd_draw: 1,
        odd_workgroups: [64, 4, 1],
    };

    /// One command buffer with 8 passes of 20 draws. The odd one is draw 7 of the third.
    pub const GRAPHICS: Self = Self {
        buffers: 1,
        load: Load::passes(8, 20),
        odd_buffer: 1,
        odd_number: 3,
        odd_draw: 7,
        odd_workgroups: [1; 3],
    };

    /// The same, with `barrier` after each dispatch or pass.
    pub const fn barriers(mut self, barrier: Barrier) -> Self {
        self.load = self.load.barriers(barrier);
        self
    }

    /// Submits it to the first queue, with `odd` as the odd shader.
    pub fn submit(&self, device: &Device, odd: Shader) -> VkResult<()> {
        self.submit_led_by(device, Shader::Plain, odd)
    }

    /// The same, with `first` in its very first dispatch or pass, unless that is the odd one.
    pub fn submit_led_by(&self, device: &Device, first: Shader, odd: Shader) -> VkResult<()> {
        assert!((1..=self.buffers).contains(&self.odd_buffer), "{self:?}");
        assert!(
            (1..=self.load.count()).contains(&self.odd_number),
            "{self:?}"
        );
        let odd = (self.load.running(odd)).in_draw(self.odd_draw);
        let load_at = |place| match place {
            _ if place == (self.odd_buffer, self.odd_number) => odd.of_size(self.odd_workgroups),
            (1, 1) if first != Shader::Plain => self.load.running(first),
            _ => self.load,
        };
        let record = |buffer| {
            let numbers = 1..=self.load.count();
            let loads: Vec<_> = numbers.map(|number| load_at((buffer, number))).collect();
            device.record(Usage::Exclusive, |recorder| {
                let mut runs = loads.chunk_by(PartialEq::eq);
                runs.try_for_each(|run| recorder.load(run[0].times(run.len() as u32)))
            })
        };
        let commands: VkResult<Vec<_>> = (1..=self.buffers).map(record).collect();
        device.queue(0).submit(&commands?)
    }
}
