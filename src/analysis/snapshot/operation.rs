// SPDX-License-Identifier: GPL-2.0

//! What a queue has yet to do: waits for sync objects and fences, and their updates.

use super::name::Name;
use crate::analysis::collections::list::{Boxed, OutOfMemory};
use core::ffi::CStr;
use core::fmt;

/// A run of consecutive list entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The index of the first.
    pub start: u32,
    /// How many there are.
    pub len: u32,
}

/// An operation that has not completed: one line of `csf_sync`.
#[derive(Debug, PartialEq, Eq)]
pub struct Operation {
    /// It is the blocking wait, or a deferred operation that may be in flight.
    pub started: bool,
    /// It lies behind a branch that cannot be decided, so it may never run.
    pub conditional: bool,
    /// What it does.
    pub action: Action,
}

/// What an [`Operation`] does. A fence is boxed: it is three times the size of the other kinds, of
/// which one Vulkan frame has a hundred thousand.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Waits for or updates a sync object.
    Sync(SyncAccess),
    /// Waits for a fence.
    FenceWait {
        /// The fence, which may be an array or a chain.
        fence: Boxed<Fence>,
        /// Its unsignalled members in [`Queue::awaited`](super::Queue::awaited); a plain fence is its own member.
        members: Span,
    },
    /// Signals a fence.
    FenceSignal(Boxed<Fence>),
    /// Clears the queue's error state.
    ErrorBarrier,
}

/// A wait for, or an update of, a sync object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncAccess {
    /// The comparison or update.
    pub op: SyncOp,
    /// The object's size.
    pub width: Width,
    /// The object's address.
    pub address: Option<u64>,
    /// The value to compare with, store or add.
    pub argument: Option<u64>,
    /// What the object holds now.
    pub live: Option<LiveValue>,
    /// An operand rests on today's memory or on a convention of PanVK's, not on the stream alone.
    pub inferred: bool,
    /// A wait takes over the object's error, or an update passes the queue's on.
    pub propagates_error: bool,
    /// What PanVK uses the object for, if the stream shows that.
    pub purpose: Option<Purpose>,
}

/// What PanVK uses a sync object for. No object has two purposes, and only an event is shared
/// between groups, so this tells objects apart even where their addresses are unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// It counts the work that one stream of a `VkQueue` has finished.
    Barrier,
    /// It counts the free bytes in a `VkQueue`'s ring of descriptors, and never goes below 0.
    DescriptorRing,
    /// It says that a query has its result.
    Query,
    /// It is one of the three words of a `VkEvent`, which has one for each stream.
    Event,
}

/// The comparison or update of a [`SyncAccess`]. All are unsigned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SyncOp {
    /// Waits until the value is at most the argument.
    WaitLe,
    /// Waits until the value is above the argument.
    WaitGt,
    /// Waits until the value is at least the argument.
    WaitGe,
    /// Waits for a condition that is not defined.
    #[default]
    WaitUnknown,
    /// Stores the argument.
    Set,
    /// Adds the argument.
    Add,
    /// KCPU's CQS_SET: adds the argument, 1, but prints as a store of the value it would leave now.
    Increment,
    /// A KCPU update that is not defined, and leaves the value alone.
    UpdateUnknown,
}

/// The size of a sync object's value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Width {
    /// 32 bits, then the error word.
    Bits32,
    /// 64 bits, then the error word and padding.
    #[default]
    Bits64,
}

/// The content of a sync object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LiveValue {
    /// The value, without the error word.
    pub value: u64,
    /// The error word; 0 means no error.
    pub error: u32,
    /// The GPU may hold a newer value in its cache.
    pub possibly_old: bool,
}

/// A `dma_fence`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fence {
    /// Its address as `%pK` shows it: hashed or zeroed, never to be compared.
    pub token: u64,
    /// Its driver.
    pub driver: Name,
    /// Its timeline.
    pub timeline: Name,
    /// Its identity.
    pub id: FenceId,
    /// Its state.
    pub status: FenceStatus,
}

impl Fence {
    /// The driver of the fences that KCPU queues signal.
    pub const KCPU_DRIVER: &'static CStr = c"mali";
}

/// A fence's place on its timeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FenceId {
    /// The fence context.
    pub context: u64,
    /// The sequence number.
    pub seqno: u64,
}

/// The state of a [`Fence`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FenceStatus {
    /// Not signalled.
    #[default]
    Pending,
    /// Signalled without error.
    Signalled,
    /// Signalled with this negative errno.
    Failed(i32),
}

impl Action {
    /// Returns a copy.
    pub fn try_clone(&self) -> Result<Self, OutOfMemory> {
        Ok(match self {
            Self::Sync(access) => Self::Sync(*access),
            Self::FenceWait { fence, members } => Self::FenceWait {
                fence: Boxed::new(**fence)?,
                members: *members,
            },
            Self::FenceSignal(fence) => Self::FenceSignal(Boxed::new(**fence)?),
            Self::ErrorBarrier => Self::ErrorBarrier,
        })
    }
}

impl Purpose {
    /// Every purpose.
    pub const ALL: [Self; 4] = [
        Self::Barrier,
        Self::DescriptorRing,
        Self::Query,
        Self::Event,
    ];

    /// The words of one `VkEvent` lie at the start of a block of this size.
    pub const EVENT_SIZE: u64 = 64;

    /// Returns its name in full reports.
    pub fn token(self) -> &'static str {
        match self {
            Self::Barrier => "barrier",
            Self::DescriptorRing => "descriptor-ring",
            Self::Query => "query",
            Self::Event => "event",
        }
    }
}

impl SyncOp {
    /// Every comparison and update.
    pub const ALL: [Self; 8] = [
        Self::WaitLe,
        Self::WaitGt,
        Self::WaitGe,
        Self::WaitUnknown,
        Self::Set,
        Self::Add,
        Self::Increment,
        Self::UpdateUnknown,
    ];

    /// Returns its name in full reports.
    pub fn token(self) -> &'static str {
        match self {
            Self::WaitLe => "le",
            Self::WaitGt => "gt",
            Self::WaitGe => "ge",
            Self::WaitUnknown => "undefined-wait",
            Self::Set => "set",
            Self::Add => "add",
            Self::Increment => "increment",
            Self::UpdateUnknown => "undefined-update",
        }
    }

    /// Returns whether this is a comparison of `value` with `argument` that holds.
    pub fn is_met(self, value: u64, argument: u64) -> bool {
        match self {
            Self::WaitLe => value <= argument,
            Self::WaitGt => value > argument,
            Self::WaitGe => value >= argument,
            _ => false,
        }
    }

    /// Returns whether this is a comparison, not an update.
    pub fn is_wait(self) -> bool {
        matches!(
            self,
            Self::WaitLe | Self::WaitGt | Self::WaitGe | Self::WaitUnknown
        )
    }
}

impl Width {
    /// Returns the number of bits in the value.
    pub fn bits(self) -> u32 {
        match self {
            Self::Bits32 => 32,
            Self::Bits64 => 64,
        }
    }

    /// Returns the largest value.
    pub fn max_value(self) -> u64 {
        u64::MAX >> (64 - self.bits())
    }
}

impl fmt::Display for FenceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.context, self.seqno)
    }
}
