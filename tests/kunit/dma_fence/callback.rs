// SPDX-License-Identifier: GPL-2.0

//! Callbacks, without threads.

use super::fixture::*;
use crate::kapi::compat::ECANCELED;

#[kunit_tests(csf_dma_fence_callback)]
mod tests {
    use super::*;

    #[test]
    fn each_handler_runs_once_with_the_result() -> Result {
        for result in [Ok(()), Err(EIO)] {
            let (owner, fence) = pending()?;
            let callbacks = [record(&fence)?, record(&fence)?];
            assert_eq!(callbacks[0].handler().calls(), 0);
            owner.signal(result);
            for callback in &callbacks {
                assert_eq!(callback.handler().calls(), 1);
                assert_eq!(callback.handler().result(), result);
            }
        }
        Ok(())
    }

    #[test]
    fn a_late_callback_is_refused_and_not_run() -> Result {
        let mut callback = record(pending()?.0.as_fence())?;
        let calls = callback.handler().calls();
        let late = callback.as_mut().arm(&*finished(Ok(()))?);
        assert_eq!(late, Err(AlreadySignaled));
        assert_eq!(callback.handler().calls(), calls);
        assert!(callback.fence().is_none());
        Ok(())
    }

    #[test]
    fn a_disarmed_callback_does_not_run() -> Result {
        let (owner, fence) = pending()?;
        let mut callback = record(&fence)?;
        assert!(callback.as_mut().disarm());
        assert!(!callback.as_mut().disarm());
        drop(owner);
        assert_eq!(callback.handler().calls(), 0);
        Ok(())
    }

    #[test]
    fn disarming_after_the_signal_says_so() -> Result {
        let (owner, fence) = pending()?;
        let mut callback = record(&fence)?;
        drop(owner);
        assert!(!callback.as_mut().disarm());
        assert_eq!(callback.handler().result(), Err(ECANCELED));
        Ok(())
    }

    #[test]
    fn a_dropped_callback_leaves_the_others() -> Result {
        let (owner, fence) = pending()?;
        let (first, dropped, last) = (record(&fence)?, record(&fence)?, record(&fence)?);
        drop(dropped);
        drop(owner);
        assert_eq!((first.handler().calls(), last.handler().calls()), (1, 1));
        Ok(())
    }

    #[test]
    fn a_callback_holds_its_fence() -> Result {
        let (_owner, fence) = pending()?;
        let before = references(&fence);
        let callback = record(&fence)?;
        assert_eq!(callback.fence(), Some(&*fence));
        assert_eq!(references(&fence), before + 1);
        drop(callback);
        assert_eq!(references(&fence), before);
        Ok(())
    }

    #[test]
    fn arming_again_leaves_the_first_fence() -> Result {
        let mut batch = Batch::new(3)?;
        let mut callback = record(&batch.fences[0])?;
        callback.as_mut().arm(&batch.fences[1])?;
        batch.signal(0, Ok(()));
        assert_eq!(callback.handler().calls(), 0);
        batch.signal(1, Ok(()));
        callback.as_mut().arm(&batch.fences[2])?;
        batch.signal(2, Ok(()));
        assert_eq!(callback.handler().calls(), 2);
        Ok(())
    }

    #[test]
    fn a_fence_with_an_external_lock_serves_too() -> Result {
        let legacy = LegacyFence::new(timeline()?.id(), 1)?;
        let (kept, mut removed) = (record(legacy.as_fence())?, record(legacy.as_fence())?);
        assert!(removed.as_mut().disarm());
        drop(legacy);
        assert_eq!((kept.handler().calls(), removed.handler().calls()), (1, 0));
        Ok(())
    }
}
