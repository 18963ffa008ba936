// SPDX-License-Identifier: GPL-2.0

//! Waiting for one fence, or for any of several.

use super::fixture::*;

#[kunit_tests(csf_dma_fence_wait)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_times_out_and_not_early() -> Result {
        let (_owner, fence) = pending()?;
        let start = Instant::<Monotonic>::now();
        let result = fence.wait(Interruptible, Some(MOMENT * 5));
        assert_eq!(result, Err(WaitError::TimedOut));
        // The first tick may come at once.
        assert!(start.elapsed() >= MOMENT);
        Ok(())
    }

    #[test]
    fn a_timeout_that_is_not_positive_only_looks() -> Result {
        for timeout in [Delta::ZERO, Delta::from_nanos(i64::MIN)].map(Some) {
            let (owner, fence) = pending()?;
            assert_eq!(fence.wait(Interruptible, timeout), Err(WaitError::TimedOut));
            drop(owner);
            assert_eq!(fence.wait(Interruptible, timeout), Ok(()));
        }
        Ok(())
    }

    #[test]
    fn a_signal_ends_a_wait_of_any_length() -> Result {
        for timeout in [PATIENCE, Some(Delta::from_nanos(i64::MAX)), None] {
            let (owner, fence) = pending()?;
            let thread = signal_soon(owner, Err(EIO))?;
            assert_eq!(fence.wait(Uninterruptible, timeout), Ok(()));
            assert_eq!(fence.status(), Failed(EIO));
            thread.join()?;
        }
        Ok(())
    }

    #[test]
    fn only_an_interruptible_wait_is_interrupted() -> Result {
        let (_owner, fence) = pending()?;
        for (mode, error) in [
            (Interruptible, WaitError::Interrupted),
            (Uninterruptible, WaitError::TimedOut),
        ] {
            let one = with_signal_pending(|| fence.wait(mode, Some(MOMENT)));
            let any = with_signal_pending(|| Fence::wait_any(&[&fence], mode, Some(MOMENT * 50)));
            assert_eq!((one, any), (Err(error), Err(error)));
        }
        Ok(())
    }

    #[test]
    fn failed_waits_have_distinct_errnos() {
        assert_eq!(Error::from(WaitError::TimedOut), ETIMEDOUT);
        assert_eq!(Error::from(WaitError::Interrupted), ERESTARTSYS);
        assert_eq!(Error::from(WaitError::Failed(ENOMEM)), ENOMEM);
    }

    #[test]
    fn wait_any_names_the_fence_that_woke_it() -> Result {
        for index in 0..3 {
            let mut batch = Batch::new(3)?;
            let thread = signal_soon(batch.owners[index].take().ok_or(ENOENT)?, Ok(()))?;
            let woken = Fence::wait_any(&batch.borrowed()?, Uninterruptible, PATIENCE);
            assert_eq!(woken, Ok(index));
            thread.join()?;
        }
        Ok(())
    }

    #[test]
    fn wait_any_times_out_or_finds_an_earlier_signal() -> Result {
        for timeout in [Delta::ZERO, MOMENT].map(Some) {
            let mut batch = Batch::new(3)?;
            let none = Fence::wait_any(&batch.borrowed()?, Interruptible, timeout);
            assert_eq!(none, Err(WaitError::TimedOut));
            batch.signal(2, Err(EIO));
            let last = Fence::wait_any(&batch.borrowed()?, Interruptible, timeout);
            assert_eq!(last, Ok(2));
        }
        Ok(())
    }

    #[test]
    fn wait_any_refuses_an_empty_list() {
        let result = Fence::wait_any(&[], Interruptible, None);
        assert_eq!(result, Err(WaitError::Failed(EINVAL)));
    }
}
