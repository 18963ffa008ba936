// SPDX-License-Identifier: GPL-2.0

//! What the fence suites share.

pub(super) use crate::kapi::dma_fence::{testing::*, FenceStatus::*, WaitMode::*, *};
pub(super) use kernel::{
    prelude::*,
    sync::{
        aref::ARef,
        atomic::{Acquire, Atomic, Full, Relaxed, Release},
        Arc,
    },
    time::{Delta, Instant, Monotonic},
};

use crate::kapi::compat;
use kernel::{
    new_mutex,
    sync::{Completion, Mutex},
    time::delay::fsleep,
};

/// How long to wait for what must happen.
pub(super) const PATIENCE: Option<Delta> = Some(Delta::from_secs(60));
/// How long to wait before concluding that something does not happen.
pub(super) const MOMENT: Delta = Delta::from_millis(20);

/// Fences with nothing but names.
pub(super) struct Plain;

#[vtable]
impl FenceOps for Plain {
    fn driver_name(&self) -> &CStr {
        c"kunit"
    }

    fn timeline_name(&self) -> &CStr {
        c"plain"
    }
}

pub(super) type Owner = DriverFence<Plain>;

pub(super) fn timeline() -> Result<FenceContext<Plain>> {
    FenceContext::new(|_| Ok(Plain), GFP_KERNEL)
}

/// Makes the next fence of `context`.
pub(super) fn next<T: FenceOps>(
    context: &mut FenceContext<T>,
) -> Result<(DriverFence<T>, ARef<Fence>)> {
    let owner = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
    let fence = owner.as_fence().into();
    Ok((owner, fence))
}

/// Makes a fence in a context of its own.
pub(super) fn pending() -> Result<(Owner, ARef<Fence>)> {
    next(&mut timeline()?)
}

/// Makes a fence that has signalled with `result`.
pub(super) fn finished(result: Result) -> Result<ARef<Fence>> {
    let (owner, fence) = pending()?;
    owner.signal(result);
    Ok(fence)
}

pub(super) fn collect<T>(items: impl Iterator<Item = Result<T>>) -> Result<KVec<T>> {
    let mut all = KVec::new();
    for item in items {
        all.push(item?, GFP_KERNEL)?;
    }
    Ok(all)
}

/// Fences that can be signalled by index.
pub(super) struct Batch {
    pub(super) owners: KVec<Option<Owner>>,
    pub(super) fences: KVec<ARef<Fence>>,
}

impl Batch {
    /// Makes `count` fences, each in a context of its own.
    pub(super) fn new(count: usize) -> Result<Self> {
        let owners = collect((0..count).map(|_| Ok(Some(pending()?.0))))?;
        let fences = collect(owners.iter().flatten().map(|o| Ok(o.as_fence().into())))?;
        Ok(Self { owners, fences })
    }

    pub(super) fn borrowed(&self) -> Result<KVec<&Fence>> {
        collect(self.fences.iter().map(|fence| Ok(&**fence)))
    }

    pub(super) fn signal(&mut self, index: usize, result: Result) {
        if let Some(owner) = self.owners[index].take() {
            owner.signal(result);
        }
    }
}

pub(super) fn add_point(
    previous: Option<&Fence>,
    fence: &Fence,
    seqno: u64,
) -> Result<ARef<FenceChain>> {
    FenceChainAllocation::new(GFP_KERNEL)?.add_point(previous, fence, seqno)
}

/// Returns whether `actual` gives just `expected`, in that order.
pub(super) fn yields(mut actual: impl Iterator<Item = ARef<Fence>>, expected: &[&Fence]) -> bool {
    let mut expected = expected.iter();
    expected.all(|&fence| actual.next().as_deref() == Some(fence)) && actual.next().is_none()
}

/// A handler that remembers its calls.
pub(super) struct Recorder {
    calls: Atomic<u32>,
    errno: Atomic<i32>,
}

impl Recorder {
    pub(super) fn calls(&self) -> u32 {
        self.calls.load(Acquire)
    }

    pub(super) fn result(&self) -> Result {
        kernel::error::to_result(self.errno.load(Relaxed))
    }
}

impl FenceHandler for Recorder {
    fn signaled(&self, result: Result) {
        let errno = result.map_or_else(Error::to_errno, |()| 0);
        self.errno.store(errno, Relaxed);
        self.calls.fetch_add(1, Full);
    }
}

/// The callback is on the heap, since a failed assertion ends the thread without running
/// destructors.
pub(super) type Callback<T> = Pin<KBox<FenceCallback<T>>>;

pub(super) fn armed<T: FenceHandler>(handler: T, fence: &Fence) -> Result<Callback<T>> {
    let mut callback = KBox::pin_init(FenceCallback::new(handler), GFP_KERNEL)?;
    callback.as_mut().arm(fence)?;
    Ok(callback)
}

pub(super) fn record(fence: &Fence) -> Result<Callback<Recorder>> {
    let (calls, errno) = (Atomic::new(0), Atomic::new(0));
    armed(Recorder { calls, errno }, fence)
}

/// Sleeps until `condition` holds, and returns false if the time runs out first.
pub(super) fn eventually(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::<Monotonic>::now();
    while !condition() {
        if Some(start.elapsed()) > PATIENCE {
            return false;
        }
        fsleep(Delta::from_micros(100));
    }
    true
}

/// Another thread. A failed assertion there would only be logged, so the thread returns a value for
/// the test to check.
#[pin_data]
pub(super) struct Thread<T> {
    #[pin]
    result: Mutex<Option<T>>,
    #[pin]
    done: Completion,
}

impl<T: Send + Unpin + 'static> Thread<T> {
    pub(super) fn spawn(body: impl FnOnce() -> T + Send + 'static) -> Result<Arc<Self>> {
        let thread = pin_init!(Self {
            result <- new_mutex!(None),
            done <- Completion::new(),
        });
        let thread = Arc::pin_init(thread, GFP_KERNEL)?;
        let theirs = thread.clone();
        compat::system_dfl().try_spawn(GFP_KERNEL, move || {
            let result = body();
            *theirs.result.lock() = Some(result);
            theirs.done.complete_all();
        })?;
        Ok(thread)
    }

    pub(super) fn join(&self) -> Result<T> {
        self.done.wait_for_completion();
        self.result.lock().take().ok_or(EINVAL)
    }
}

/// Signals `owner` from another thread, once this one has had time to fall asleep.
pub(super) fn signal_soon(owner: Owner, result: Result) -> Result<Arc<Thread<()>>> {
    Thread::spawn(move || {
        fsleep(MOMENT);
        owner.signal(result);
    })
}
