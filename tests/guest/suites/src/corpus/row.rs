// SPDX-License-Identifier: GPL-2.0

//! A mistake, its circumstances, and the right answer.

use guest_programs::vulkan::{Load, Usage, Wait};

/// A set of the three streams of a `VkQueue`, one bit each.
pub(crate) type Streams = u8;
/// Stream 0, for vertex and tiler work.
pub(crate) const TILER: Streams = 1 << 0;
/// Stream 1.
pub(crate) const FRAGMENT: Streams = 1 << 1;
/// Stream 2.
pub(crate) const COMPUTE: Streams = 1 << 2;
/// All three.
pub(crate) const ALL: Streams = TILER | FRAGMENT | COMPUTE;

/// The Mesa that a table is written for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mesa {
    /// That of Debian 13's backports.
    Backports,
    /// Debian 13's own, 25.0.
    Stable,
}

/// The verdict, with the streams that stand at the event's wait. Any of them may be the root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// `no-writer`
    NoWriter(Streams),
    /// `self-deadlock`
    SelfDeadlock(Streams),
    /// `cycle`, with these streams of both queues.
    Cycle(Streams),
    /// PanVK emits no wait for these stages, so the work ends and there is nothing to report.
    NoHang,
}

impl Answer {
    pub(crate) fn verdict(self) -> Option<(&'static str, Streams)> {
        match self {
            Self::NoWriter(streams) => Some(("no-writer", streams)),
            Self::SelfDeadlock(streams) => Some(("self-deadlock", streams)),
            Self::Cycle(streams) => Some(("cycle", streams)),
            Self::NoHang => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mistake {
    NeverSet,
    SetLater,
    Crossed,
}

/// Which of a frame's three command buffers holds the wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]

pub(crate) enum Place {
    First,
    Middle,
    Last,
}

/// Where healthy work goes on during the hang.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Busy {
    /// On another `VkQueue`, which shares the address space.
    Queue,
    /// On another `VkDevice`.
    Device,
}

/// A program with a mistake in it. Unless said otherwise it submits one command buffer, which
/// starts with the wait, on architecture 10.
#[derive(Clone, Debug)]
pub(crate) struct Row {
    pub(crate) mistake: Mistake,
    pub(crate) wait: Wait,
    pub(crate) loads: Vec<Load>,
    pub(crate) before_wait: Vec<Load>,
    pub(crate) place: Option<Place>,
    pub(crate) frames_behind: usize,
    pub(crate) in_secondary: bool,
    pub(crate) usage: Usage,
    pub(crate) busy: Option<Busy>,
    pub(crate) architecture: u8,
    pub(crate) held_up: Streams,
    pub(crate) until_device_lost: bool,
}

/// Nobody sets the event.
pub(crate) fn never_set(wait: Wait) -> Row {
    Row::new(Mistake::NeverSet, wait)
}

/// The frame sets the event at its own end.
pub(crate) fn set_later(wait: Wait) -> Row {
    Row::new(Mistake::SetLater, wait)
}

/// Two `VkQueue`s have a frame each, which ends by setting the event that the other waits for.
pub(crate) fn crossed(wait: Wait) -> Row {
    Row::new(Mistake::Crossed, wait)
}

impl Row {
    fn new(mistake: Mistake, wait: Wait) -> Self {
        Self {
            mistake,
            wait,
            loads: Vec::new(),
            before_wait: Vec::new(),
            place: None,
            frames_behind: 0,
            in_secondary: false,
            usage: Usage::Exclusive,
            busy: None,
            architecture: 10,
            held_up: 0,
            until_device_lost: false,
        }
    }

    /// Adds `load` to every command buffer, behind the wait.
    pub(crate) fn then(mut self, load: Load) -> Self {
        self.loads.push(load);
        self
    }

    /// Puts `load` ahead of the wait, in the same command buffer.
    pub(crate) fn after(mut self, load: Load) -> Self {
        self.before_wait.push(load);
        self
    }

    /// Makes the frame three command buffers, with the wait in this one.
    pub(crate) fn in_buffer(mut self, place: Place) -> Self {
        self.place = Some(place);
        self
    }

    /// Submits the frame `count` more times, without waiting.
    pub(crate) fn frames_behind(mut self, count: usize) -> Self {
        self.frames_behind = count;
        self
    }

    /// Moves all that each command buffer holds into a secondary one.
    pub(crate) fn in_secondary(mut self) -> Self {
        self.in_secondary = true;
        self
    }

    /// Records for simultaneous use. The frames behind are then the same command buffers.
    pub(crate) fn simultaneous(mut self) -> Self {
        self.usage = Usage::Simultaneous;
        self
    }

    /// Keeps healthy work pending elsewhere.
    pub(crate) fn beside(mut self, busy: Busy) -> Self {
        self.busy = Some(busy);
        self
    }

    /// Runs on architecture 13.
    pub(crate) fn on_v13(mut self) -> Self {
        self.architecture = 13;
        self
    }

    /// Says that the point of the row is that `streams` block too, though not at the event.
    pub(crate) fn holding_up(mut self, streams: Streams) -> Self {
        self.held_up = streams;
        self
    }

    /// Also hangs a second time with the module's default controls, until Panthor ends it.
    pub(crate) fn until_device_lost(mut self) -> Self {
        self.until_device_lost = true;
        self
    }

    /// Returns the number of `VkQueue`s that hang.
    pub(crate) fn hung_queues(&self) -> usize {
        match self.mistake {
            Mistake::NeverSet | Mistake::SetLater => 1,
            Mistake::Crossed => 2,
        }
    }

    pub(crate) fn has_queries(&self) -> bool {
        let mut loads = self.loads.iter().chain(&self.before_wait);
        loads.any(|load| load.queries() > 0)
    }
}
