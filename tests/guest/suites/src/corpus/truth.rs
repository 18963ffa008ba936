// SPDX-License-Identifier: GPL-2.0

//! Where the streams of a hung program stand, by the model.

use super::row::Streams;
use gpu_stream::{Operation, Stop};
use guest_support::debugfs::Context;
use guest_support::model::{self, power, GroupState};
use std::fmt;

/// A `VkEvent` has an object of 8 bytes for each stream.
const EVENT_SIZE: u64 = 3 * 8;

pub(crate) struct Stream {
    /// As the module names it.
    pub(crate) name: String,
    pub(crate) queue: usize,
    pub(crate) index: usize,
    /// `None` if it has run out of work.
    pub(crate) wait: Option<Operation>,
    pub(crate) is_at_event: bool,
}

pub(crate) struct Truth {
    /// One for each hung `VkQueue`.
    pub(crate) groups: Vec<GroupState>,
    pub(crate) streams: Vec<Stream>,
}

/// Returns the module's name for a stream. PanVK makes the groups of a device's queues in order.
fn name(context: Context, queue: usize, index: usize) -> String {
    format!("GPU-{}-{}-{index}", context.id, queue + 1)
}

impl Truth {
    /// Waits until nothing moves. Each of the first `VkQueue`s has one of `events` to wait for.
    pub(crate) fn once_settled(context: Context, events: &[u64]) -> Self {
        power::wait_until_asleep();
        let mut groups = model::groups();
        groups.truncate(events.len());
        assert_eq!(groups.len(), events.len(), "a group has ended");
        let mut streams = Vec::new();
        for (queue, (group, &event)) in groups.iter().zip(events).enumerate() {
            for (index, state) in group.queues.iter().enumerate() {
                let is_at_rest = matches!(state.stop, Stop::Empty | Stop::Sync(_));
                assert!(is_at_rest && state.deferred.is_empty(), "{state:x?}");
                let (wait, words) = (state.wait(), event..event + EVENT_SIZE);
                streams.push(Stream {
                    name: name(context, queue, index),
                    queue,
                    index,
                    wait,
                    is_at_event: wait.is_some_and(|wait| words.contains(&wait.object)),
                });
            }
        }
        Self { groups, streams }
    }

    /// Checks the row itself. In each `VkQueue`, just `at_event` stand at its event, and at least
    /// `held_up` wait for something.
    pub(crate) fn assert_stands(&self, at_event: Streams, held_up: Streams) {
        for stream in &self.streams {
            let is_in = |streams: Streams| streams & (1 << stream.index) != 0;
            assert!(
                stream.is_at_event == is_in(at_event) && (stream.wait.is_some() || !is_in(held_up)),
                "the row is wrong about the model:\n{self}"
            );
        }
    }

    pub(crate) fn blocked(&self) -> impl Iterator<Item = &Stream> {
        self.streams.iter().filter(|stream| stream.wait.is_some())
    }
}

impl fmt::Display for Truth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for stream in &self.streams {
            let Some(Operation { object, value, .. }) = stream.wait else {
                writeln!(f, "{} has no work", stream.name)?;
                continue;
            };
            let what = if stream.is_at_event { " (event)" } else { "" };
            writeln!(f, "{} waits for {object:#x}{what} > {value}", stream.name)?;
        }
        Ok(())
    }
}
