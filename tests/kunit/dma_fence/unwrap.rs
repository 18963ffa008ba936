// SPDX-License-Identifier: GPL-2.0

//! Unwrapping and merging.

use super::fixture::*;

/// Returns a chain of fence 0, then an array of 1 and 2, then fence 3.
fn nested(fences: &[ARef<Fence>]) -> Result<ARef<FenceChain>> {
    let array = FenceArray::new(&[&fences[1], &fences[2]])?;
    let first = add_point(None, &fences[0], 1)?;
    let second = add_point(Some(&first), &array, 2)?;
    add_point(Some(&second), &fences[3], 3)
}

#[kunit_tests(csf_dma_fence_unwrap)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_fence_is_its_own_leaf() -> Result {
        let (_owner, fence) = pending()?;
        assert!(!fence.is_container());
        let mut leaves = fence.leaves();
        assert!(yields(&mut leaves, &[&fence]));
        assert!(leaves.next().is_none());
        Ok(())
    }

    #[test]
    fn an_array_gives_signalled_members_too() -> Result {
        let mut batch = Batch::new(3)?;
        let array = FenceArray::new(&batch.borrowed()?)?;
        batch.signal(1, Ok(()));
        assert!(array.is_container());
        assert!(yields(array.leaves(), &batch.borrowed()?));
        Ok(())
    }

    #[test]
    fn a_chain_is_unwrapped_through_its_arrays() -> Result {
        let Batch { fences: f, .. } = &Batch::new(4)?;
        let chain = nested(f)?;
        assert!(chain.is_container());
        assert!(yields(chain.leaves(), &[&f[3], &f[1], &f[2], &f[0]]));
        Ok(())
    }

    #[test]
    fn an_iterator_dropped_at_any_step_keeps_no_reference() -> Result {
        let batch = Batch::new(4)?;
        let chain = nested(&batch.fences)?;
        let held = || chain.walk().map(|point| references(&point)).sum::<i32>();
        let before = held();
        for steps in 0..=5 {
            assert_eq!(chain.leaves().take(steps).count(), steps.min(4));
            assert_eq!(held(), before);
        }
        Ok(())
    }

    #[test]
    fn the_deep_status_waits_for_every_leaf() -> Result {
        let mut batch = Batch::new(2)?;
        let array = FenceArray::new(&batch.borrowed()?)?;
        let chain = add_point(None, &array, 1)?;
        batch.signal(1, Err(EIO));
        assert_eq!(chain.deep_status(), Pending);
        batch.signal(0, Ok(()));
        assert_eq!(chain.deep_status(), Failed(EIO));
        Ok(())
    }

    #[test]
    fn a_merge_flattens_and_drops_duplicates() -> Result {
        let batch = Batch::new(5)?;
        let (f, chain) = (&batch.fences, nested(&batch.fences)?);
        let merged = Fence::merge(&[&f[4], &chain, &f[1], &Fence::stub()])?;
        let members = merged.as_array().ok_or(EINVAL)?.members();
        assert_eq!(members, &batch.borrowed()?[..]);
        Ok(())
    }

    #[test]
    fn a_merge_keeps_the_latest_of_a_context() -> Result {
        let mut context = timeline()?;
        let (_older_owner, older) = next(&mut context)?;
        let (_newer_owner, newer) = next(&mut context)?;
        assert_eq!(*Fence::merge(&[&older, &newer])?, *newer);
        assert_eq!(*Fence::merge(&[&newer, &older])?, *newer);
        Ok(())
    }

    #[test]
    fn a_merge_orders_across_the_32_bit_wrap() -> Result {
        let context = timeline()?.id();
        let before = LegacyFence::new(context, u32::MAX)?;
        let after = LegacyFence::new(context, 1)?;
        let merged = Fence::merge(&[before.as_fence(), after.as_fence()])?;
        assert_eq!(&*merged, after.as_fence());
        Ok(())
    }

    #[test]
    fn a_merge_of_signalled_fences_keeps_the_time_but_no_error() -> Result {
        let (earlier, later) = (finished(Err(EIO))?, finished(Ok(()))?);
        let merged = Fence::merge(&[&later, &earlier])?;
        assert_eq!(merged.deep_status(), Signaled);
        let times = merged.timestamp().zip(later.timestamp());
        assert!(times.is_some_and(|(merged, later)| (merged - later).is_zero()));
        Ok(())
    }

    #[test]
    fn a_merge_of_nothing_is_an_error() {
        assert_eq!(Fence::merge(&[]).err(), Some(EINVAL));
    }
}
