// SPDX-License-Identifier: GPL-2.0

//! Arrays.

use super::fixture::*;

/// Signals an array's members in `order`, and returns whether it signalled with the last of them,
/// not before, and called its callback once.
fn signals_with_its_last(order: [usize; 5]) -> Result<bool> {
    let mut batch = Batch::new(order.len())?;
    let array = FenceArray::new(&batch.borrowed()?)?;
    let callback = record(&array)?;
    let mut early = false;
    for index in order {
        early |= array.is_signaled() || callback.handler().calls() != 0;
        batch.signal(index, Ok(()));
    }
    let called = eventually(|| callback.handler().calls() == 1);
    Ok(!early && called && array.status() == Signaled)
}

#[kunit_tests(csf_dma_fence_array)]
mod tests {
    use super::*;

    #[test]
    fn members_signal_first_to_last() -> Result {
        assert!(signals_with_its_last([0, 1, 2, 3, 4])?);
        Ok(())
    }

    #[test]
    fn members_signal_last_to_first() -> Result {
        assert!(signals_with_its_last([4, 3, 2, 1, 0])?);
        Ok(())
    }

    #[test]
    fn members_keep_their_order_and_are_held() -> Result {
        let (first, second) = (finished(Ok(()))?, finished(Ok(()))?);
        let array = FenceArray::new(&[&second, &first, &second])?;
        assert_eq!(array.members(), [&*second, &*first, &*second]);
        assert_eq!((references(&first), references(&second)), (2, 3));
        drop(array);
        assert_eq!((references(&first), references(&second)), (1, 1));
        Ok(())
    }

    #[test]
    fn the_first_error_propagates() -> Result {
        let mut batch = Batch::new(3)?;
        let array = FenceArray::new(&batch.borrowed()?)?;
        let callback = record(&array)?;
        batch.signal(2, Ok(()));
        batch.signal(1, Err(EIO));
        assert_eq!(array.status(), Pending);
        batch.signal(0, Err(ETIMEDOUT));
        assert!(eventually(|| callback.handler().calls() == 1));
        assert_eq!(callback.handler().result(), Err(EIO));
        assert_eq!(array.status(), Failed(EIO));
        Ok(())
    }

    #[test]
    fn an_error_from_before_the_array_propagates() -> Result {
        let array = FenceArray::new(&[&*finished(Ok(()))?, &*finished(Err(EIO))?])?;
        assert_eq!(array.wait(Uninterruptible, PATIENCE), Ok(()));
        assert_eq!(array.status(), Failed(EIO));
        Ok(())
    }

    #[test]
    fn a_polled_array_shows_an_error_only_in_depth() -> Result {
        let array = FenceArray::new(&[&*finished(Ok(()))?, &*finished(Err(EIO))?])?;
        assert_eq!(array.status(), Signaled);
        assert_eq!(array.deep_status(), Failed(EIO));
        Ok(())
    }

    #[test]
    fn the_downcast_is_checked_and_survives_the_signal() -> Result {
        let (owner, member) = pending()?;
        let array = FenceArray::new(&[&member])?;
        assert!(member.as_array().is_none() && array.as_chain().is_none());
        drop(owner);
        assert!(array.is_signaled() && member.as_array().is_none());
        let fence: &Fence = &array;
        assert_eq!(fence.as_array().ok_or(EINVAL)?.members(), [&*member]);
        Ok(())
    }

    #[test]
    fn what_the_kernel_forbids_is_an_error() -> Result {
        let plain = finished(Ok(()))?;
        let (array, chain) = (FenceArray::new(&[&plain])?, add_point(None, &plain, 1)?);
        let held = references(&plain);
        assert_eq!(FenceArray::new(&[]).err(), Some(EINVAL));
        assert_eq!(FenceArray::new(&[&plain, &array]).err(), Some(EINVAL));
        assert_eq!(FenceArray::new(&[&plain, &chain]).err(), Some(EINVAL));
        assert_eq!(references(&plain), held);
        Ok(())
    }

    #[test]
    fn the_largest_array_is_made_and_a_larger_refused() -> Result {
        let plain = finished(Ok(()))?;
        let members = KVVec::from_elem(&*plain, 65_536, GFP_KERNEL)?;
        assert_eq!(FenceArray::new(&members).err(), Some(E2BIG));
        let largest = FenceArray::new(&members[1..])?;
        assert_eq!(largest.members().len(), 65_535);
        assert_eq!(Fence::merge(&[&largest, &plain]).err(), Some(E2BIG));
        Ok(())
    }
}
