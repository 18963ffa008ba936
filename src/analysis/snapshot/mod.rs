// SPDX-License-Identifier: GPL-2.0

//! The state of every queue at one moment, as plain data.
//!
//! A snapshot holds no lock, pointer or reference count. `None` means "cannot be known", unless
//! the field says otherwise.

pub mod fault;
mod identity;
pub mod incident;
pub mod name;
pub mod sharing;
pub mod thread;
pub mod work;

pub use identity::{Process, QueueId};

use crate::analysis::collections::list::{Boxed, List, OutOfMemory};
use crate::analysis::collections::sort::sort_by_key;
use crate::analysis::snapshot::incident::{CloseUp, Incident};
use crate::analysis::snapshot::name::Name;
use crate::analysis::snapshot::sharing::{Aliases, Carrier, Frame};
use crate::analysis::snapshot::thread::Thread;
use core::ffi::CStr;
use core::fmt;

/// The value of [`Stream::blocked_reason`] for a stream that stands at a sync wait.
pub const BLOCKED_ON_SYNC_WAIT: u8 = 3;

/// Every unfinished queue of a device.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// The queues, in any order.
    pub queues: List<Queue>,
    /// How the GPU's queues were found.
    pub gpu_source: GpuSource,
    /// Some queues are missing, for lack of memory or time, or because the snapshot is full.
    pub incomplete: bool,
    /// The faults, timeouts and resets in which its queues have a part.
    pub incidents: List<Incident>,
    /// The major number of the GPU's architecture.
    pub architecture: Option<u8>,
    /// The [bits](incident::Probe::bit) of the probes that are not attached.
    pub missing_probes: u8,
    /// Where the pages that hold sync objects lie, until [`Snapshot::join_aliases`].
    pub frames: List<Frame>,
    /// Those of them that can be reached in more than one way.
    pub aliases: Aliases,
    /// The shared buffers that carry an awaited fence, by ascending fence.
    pub carriers: List<Carrier>,
    /// The threads that wait for DRM sync objects, by ascending name.
    pub threads: List<Thread>,
    /// Some such threads may be missing.
    pub lacks_threads: bool,
    /// An IOMMU translates the GPU's addresses, so none of its memory can be read.
    pub is_behind_iommu: bool,
}

/// Where a snapshot's GPU queues come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum GpuSource {
    /// There is no GPU, so there are no such queues.
    #[default]
    NoGpu,
    /// Panthor's records and the registers: every group is seen.
    Panthor,
    /// The registers alone: groups that are on no slot are missing, and owners are unknown.
    Registers,
    /// The registers alone, of a GPU that is powered down: no group is seen.
    Asleep,
    /// The GPU has this architecture, whose instructions are not known.
    UnknownArchitecture(u8),
    /// Saved lines of text, which show one context's operations, but no object's width.
    Lines,
}

/// One queue and its unfinished work.
#[derive(Debug, PartialEq, Eq)]
pub struct Queue {
    /// Its name.
    pub id: QueueId,
    /// Its owner.
    pub process: Process,
    /// Equal addresses name the same object only within one address space. See [`Aliases`].
    pub space: AddressSpace,
    /// The unfinished operations, oldest first.
    pub operations: List<Operation>,
    /// Why `operations` ends early, if it does.
    pub truncated: Option<Truncation>,
    /// Its error and fault state.
    pub health: Health,
    /// Whether and when it moved.
    pub progress: Progress,
    /// What only a GPU queue has.
    pub stream: Option<Stream>,
    /// The unfinished jobs of a GPU queue, oldest first.
    pub jobs: List<Job>,
    /// The unsignalled fences that its fence waits and jobs stand behind, with arrays and chains
    /// unwrapped. Each wait or job names its part by a [`Span`].
    pub awaited: List<Fence>,
    /// What a closer look has found, if there was a reason for one.
    pub close_up: Option<Boxed<CloseUp>>,
}

/// Identifies an address space within one snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AddressSpace {
    /// The event memory of this `/dev/mali0` context.
    Kcpu(u32),
    /// A GPU virtual memory, by an arbitrary number.
    Gpu(u32),
}

impl AddressSpace {
    /// That of a queue which reaches no memory, or whose memory is gone.
    pub const NONE: Self = Self::Gpu(u32::MAX);
}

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
        /// Its unsignalled members in [`Queue::awaited`]; a plain fence is its own member.
        members: Span,
    },
    /// Signals a fence.
    FenceSignal(Boxed<Fence>),
    /// Clears the queue's error state.
    ErrorBarrier,
}

/// A wait for, or an update of, a sync object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncOp {
    /// Waits until the value is at most the argument.
    WaitLe,
    /// Waits until the value is above the argument.
    WaitGt,
    /// Waits until the value is at least the argument.
    WaitGe,
    /// Waits for a condition that is not defined.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Width {
    /// 32 bits, then the error word.
    Bits32,
    /// 64 bits, then the error word and padding.
    Bits64,
}

/// The content of a sync object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LiveValue {
    /// The value, without the error word.
    pub value: u64,
    /// The error word; 0 means no error.
    pub error: u32,
    /// The GPU may hold a newer value in its cache.
    pub possibly_old: bool,
}

/// A `dma_fence`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FenceId {
    /// The fence context.
    pub context: u64,
    /// The sequence number.
    pub seqno: u64,
}

/// The state of a [`Fence`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FenceStatus {
    /// Not signalled.
    Pending,
    /// Signalled without error.
    Signalled,
    /// Signalled with this negative errno.
    Failed(i32),
}

/// A job that was submitted to a GPU queue and has not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    /// The fence that signals when it has finished.
    pub finished: FenceId,
    /// The fence that signals when it reaches the ring, if it has not yet.
    pub scheduled: Option<FenceId>,
    /// The fences in [`Queue::awaited`] for which the scheduler keeps it off the ring.
    pub dependencies: Span,
    /// How many of the queue's operations must complete before it has finished.
    pub operations_end: u32,
}

/// Why a queue's list of operations ends early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Truncation {
    /// The walk used up its instructions.
    StepLimit,
    /// Calls are nested deeper than the GPU allows.
    CallDepth,
    /// Too many branches cannot be decided.
    BranchLimit,
    /// There are more operations than a snapshot keeps.
    OperationLimit,
    /// Instructions lie in memory that cannot be read.
    Unreadable,
    /// The address or length of a called buffer is not known.
    UnknownTarget,
    /// A ring position, buffer or branch target is one that the GPU would refuse.
    Malformed,
    /// The kernel is short of memory.
    OutOfMemory,
}

/// A queue's error and fault state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    /// No error.
    #[default]
    Fine,
    /// It carries on, but passes an error to the objects that it updates.
    Error,
    /// It hit a fatal fault, and runs no further.
    Faulted {
        /// The GPU's exception type.
        exception: Option<u8>,
    },
    /// The driver ended its group for taking too long.
    TimedOut,
    /// The driver ended its group for another reason, such as a sibling's fault.
    Ended,
}

/// Whether and when a queue moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Milliseconds since it last completed something or, if that is later, was given work.
    pub still_ms: Option<u64>,
    /// Milliseconds since its oldest unfinished work was queued.
    pub age_ms: Option<u64>,
    /// It has lately been seen to advance.
    pub moving: Option<bool>,
}

/// The hardware's view of a GPU queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stream {
    /// The slot that its group is on; `None` if it is on none.
    pub slot: Option<u8>,
    /// The ring's size in bytes.
    pub size: u32,
    /// Bytes ever written to the ring.
    pub insert: u64,
    /// Bytes ever consumed from the ring; may lag.
    pub extract: u64,
    /// The firmware's BLOCKED_REASON, if the status words are current. It is also
    /// [`BLOCKED_ON_SYNC_WAIT`] where Panthor has recorded a wait.
    pub blocked_reason: Option<u8>,
    /// Where it stands in its oldest job is known. If not, `operations` begins at the start of that
    /// job, and may hold some that have completed.
    pub position_known: bool,
}

/// Chooses the queues that a text shows.
pub type Selection<'a> = &'a dyn Fn(&Queue) -> bool;

impl Snapshot {
    /// Turns the `frames` into `aliases`, and so forgets every physical address.
    pub fn join_aliases(&mut self) -> Result<(), OutOfMemory> {
        self.aliases = Aliases::of(core::mem::take(&mut self.frames))?;
        Ok(())
    }

    /// Returns the thread of this name.
    pub fn thread(&self, id: QueueId) -> Option<&Thread> {
        let index = self.threads.binary_search_by_key(&id, |it| it.queue.id);
        self.threads.get(index.ok()?)
    }

    /// Returns a buffer of process `pid` that carries `fence`.
    pub fn carrier(&self, fence: FenceId, pid: u32) -> Option<&Carrier> {
        let index = (self.carriers).binary_search_by_key(&(fence, pid), Carrier::key);
        self.carriers.get(index.ok()?)
    }

    /// Returns the incident in which `queue` has a part.
    pub fn incident_of(&self, queue: &Queue) -> Option<&Incident> {
        let id = queue.incident()?;
        self.incidents.iter().find(|incident| incident.id == id)
    }

    /// Returns the queues that `shown` accepts by ascending name or, short of memory, as they are.
    pub fn in_order<'a>(&'a self, shown: Selection<'a>) -> impl Iterator<Item = &'a Queue> {
        let chosen = move || self.queues.iter().filter(move |queue| shown(queue));
        let (mut sorted, unsorted) = match List::collect(chosen()) {
            Ok(list) => (list, None),
            Err(_) => (List::new(), Some(chosen())),
        };
        sort_by_key(&mut sorted, |queue| queue.id);
        sorted.into_items().chain(unsorted.into_iter().flatten())
    }
}

impl Queue {
    /// Creates a queue with no work.
    pub fn new(id: QueueId, process: Process, space: AddressSpace) -> Self {
        Self {
            id,
            process,
            space,
            operations: List::new(),
            truncated: None,
            health: Health::Fine,
            progress: Progress::default(),
            stream: None,
            jobs: List::new(),
            awaited: List::new(),
            close_up: None,
        }
    }

    /// Returns the incident in which it has a part.
    pub fn incident(&self) -> Option<u32> {
        self.close_up.as_ref()?.incident
    }

    /// Returns whether it has work left.
    pub fn is_unfinished(&self) -> bool {
        !self.operations.is_empty() || !self.jobs.is_empty() || self.truncated.is_some()
    }

    /// Returns the handle of the address space whose VM_BIND operations it holds, if it does.
    pub fn bound_space(&self) -> Option<u8> {
        match self.id {
            QueueId::Gpu {
                group: 0, index, ..
            } => (self.stream.is_none() && !self.jobs.is_empty()).then_some(index),
            _ => None,
        }
    }

    /// Returns whether it is a GPU queue whose group has a slot.
    pub fn is_on_slot(&self) -> bool {
        self.stream.is_some_and(|stream| stream.slot.is_some())
    }

    /// Returns whether some of the operations of its oldest job may have completed.
    pub fn is_position_in_doubt(&self) -> bool {
        self.stream.is_some_and(|stream| !stream.position_known)
    }

    /// Returns the part of [`Queue::awaited`] that `span` names, or nothing if it lies outside.
    pub fn awaited_in(&self, span: Span) -> &[Fence] {
        self.awaited
            .get(span.start as usize..)
            .and_then(|rest| rest.get(..span.len as usize))
            .unwrap_or_default()
    }
}

impl Progress {
    /// A queue that moved this lately is taken to be running.
    pub const RUNNING_MS: u64 = 2_000;

    /// Notes that the queue has advanced while the snapshot was taken.
    pub fn note_movement(&mut self) {
        (self.still_ms, self.moving) = (Some(0), Some(true));
    }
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

impl Truncation {
    /// Every reason.
    pub const ALL: [Self; 8] = [
        Self::StepLimit,
        Self::CallDepth,
        Self::BranchLimit,
        Self::OperationLimit,
        Self::Unreadable,
        Self::UnknownTarget,
        Self::Malformed,
        Self::OutOfMemory,
    ];
}

impl fmt::Display for FenceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.context, self.seqno)
    }
}

impl fmt::Display for Truncation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::StepLimit => "step-limit",
            Self::CallDepth => "call-depth",
            Self::BranchLimit => "branch-limit",
            Self::OperationLimit => "operation-limit",
            Self::Unreadable => "unreadable",
            Self::UnknownTarget => "unknown-target",
            Self::Malformed => "malformed",
            Self::OutOfMemory => "out-of-memory",
        })
    }
}
