// SPDX-License-Identifier: GPL-2.0

//! Sleeping until fences signal.

use super::{array::checked_count, fence::Fence};
use crate::kapi::bindings;
use crate::kapi::compat::millis_ceil;
use kernel::{
    prelude::*,
    task::MAX_SCHEDULE_TIMEOUT,
    time::{msecs_to_jiffies, Delta, Msecs},
};

/// Whether a signal to the waiting task ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitMode {
    /// A signal ends the wait with [`WaitError::Interrupted`].
    Interruptible,
    /// Signals are ignored.
    Uninterruptible,
}

/// Why a wait ended without its fence having signalled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitError {
    /// The time ran out.
    TimedOut,
    /// The task has a signal pending.
    Interrupted,
    /// The wait itself failed. This is never the error with which a fence was signalled.
    Failed(Error),
}

impl From<WaitError> for Error {
    fn from(error: WaitError) -> Self {
        match error {
            WaitError::TimedOut => ETIMEDOUT,
            WaitError::Interrupted => ERESTARTSYS,
            WaitError::Failed(error) => error,
        }
    }
}

impl Fence {
    /// Sleeps until the fence signals, with or without an error.
    ///
    /// A `timeout` of `None` waits for ever. A zero or negative one only tests the fence.
    ///
    /// # Examples
    ///
    /// A wait succeeds once the fence has signalled, even with an error.
    ///
    /// ```
    /// use crate::kapi::dma_fence::*;
    /// use kernel::{sync::aref::ARef, time::Delta};
    /// # struct Ring;
    /// # #[vtable]
    /// # impl FenceOps for Ring {
    /// #     fn driver_name(&self) -> &CStr { c"example" }
    /// #     fn timeline_name(&self) -> &CStr { c"ring" }
    /// # }
    /// # let mut context = FenceContext::new(|_id| Ok(Ring), GFP_KERNEL)?;
    ///
    /// let owner = context.new_fence(DriverFenceAllocation::new(GFP_KERNEL)?);
    /// let fence = ARef::from(owner.as_fence());
    /// let wait = || fence.wait(WaitMode::Uninterruptible, Some(Delta::from_millis(1)));
    /// assert_eq!(wait(), Err(WaitError::TimedOut));
    ///
    /// owner.signal(Err(EIO));
    /// assert_eq!(wait(), Ok(()));
    /// assert_eq!(fence.status(), FenceStatus::Failed(EIO));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn wait(&self, mode: WaitMode, timeout: Option<Delta>) -> Result<(), WaitError> {
        let interruptible = mode == WaitMode::Interruptible;
        // SAFETY: The fence is valid, and the timeout is not negative.
        to_wait_result(unsafe {
            bindings::dma_fence_wait_timeout(self.as_raw(), interruptible, to_jiffies(timeout))
        })
    }

    /// Sleeps until one of `fences` signals, and returns its index. Allocates with `GFP_KERNEL`.
    ///
    /// Fails with `EINVAL` for no fences, and with `E2BIG` for more than an array can hold.
    pub fn wait_any(
        fences: &[&Self],
        mode: WaitMode,
        timeout: Option<Delta>,
    ) -> Result<usize, WaitError> {
        let count = checked_count(fences).map_err(WaitError::Failed)?;
        let mut index = 0;
        // SAFETY: A `&Fence` is a pointer to a valid fence, and the list is only read. It is not
        // empty, and the timeout is not negative.
        to_wait_result(unsafe {
            bindings::dma_fence_wait_any_timeout(
                fences.as_ptr().cast_mut().cast(),
                count.into(),
                mode == WaitMode::Interruptible,
                to_jiffies(timeout),
                &mut index,
            )
        })?;
        Ok(index as usize)
    }
}

fn to_jiffies(timeout: Option<Delta>) -> c_long {
    timeout.map_or(MAX_SCHEDULE_TIMEOUT, |timeout| {
        let msecs = Msecs::try_from(millis_ceil(timeout).max(0)).unwrap_or(Msecs::MAX);
        c_long::try_from(msecs_to_jiffies(msecs)).unwrap_or(MAX_SCHEDULE_TIMEOUT)
    })
}

fn to_wait_result(remaining: c_long) -> Result<(), WaitError> {
    match remaining {
        1.. => Ok(()),
        0 => Err(WaitError::TimedOut),
        errno => Err(match Error::from_errno(errno as c_int) {
            ERESTARTSYS => WaitError::Interrupted,
            error => WaitError::Failed(error),
        }),
    }
}
