// SPDX-License-Identifier: GPL-2.0

//! Chains.

use super::fixture::*;

/// A chain whose point `i` holds fence `i` of a batch, and has the number `(i + 1) * step`.
pub(super) struct Timeline {
    pub(super) batch: Batch,
    pub(super) points: KVec<ARef<FenceChain>>,
    pub(super) head: ARef<FenceChain>,
}

impl Timeline {
    pub(super) fn new(length: usize, step: u64) -> Result<Self> {
        let batch = Batch::new(length)?;
        let mut points = KVec::<ARef<FenceChain>>::new();
        for (fence, number) in batch.fences.iter().zip(1..) {
            let previous = points.last().map(|point| &***point);
            points.push(add_point(previous, fence, number * step)?, GFP_KERNEL)?;
        }
        let head = points.last().ok_or(EINVAL)?.clone();
        Ok(Self {
            batch,
            points,
            head,
        })
    }

    /// Returns the number of the point that a search for `seqno` finds.
    fn find(&self, seqno: u64) -> Result<Option<u64>> {
        Ok(self.head.find(seqno)?.map(|point| point.seqno()))
    }
}

/// Signals the fences of a 4,096-point chain in the order that `index` gives, and returns whether
/// its callback came with the last of them, and not before.
fn signals_with_its_last(index: fn(usize) -> usize) -> Result<bool> {
    let mut chain = Timeline::new(4096, 1)?;
    let callback = record(&chain.head)?;
    for step in 0..4095 {
        chain.batch.signal(index(step), Ok(()));
    }
    let early = chain.head.is_signaled() || callback.handler().calls() != 0;
    chain.batch.signal(index(4095), Ok(()));
    Ok(!early && eventually(|| callback.handler().calls() == 1))
}

#[kunit_tests(csf_dma_fence_chain)]
mod tests {
    use super::*;

    #[test]
    fn points_share_a_context_and_hold_their_fences() -> Result {
        let chain = Timeline::new(3, 10)?;
        for (index, point) in chain.points.iter().enumerate() {
            assert_eq!(point.context(), chain.head.context());
            assert_eq!(point.seqno(), 10 * (index as u64 + 1));
            assert_eq!(point.contained(), &*chain.batch.fences[index]);
            assert!(point.as_chain().is_some() && point.contained().as_chain().is_none());
        }
        Ok(())
    }

    #[test]
    fn a_number_that_goes_back_starts_a_new_context() -> Result {
        let chain = Timeline::new(1, 10)?;
        let point = add_point(Some(&chain.head), &Fence::stub(), 5)?;
        assert!(point.context() != chain.head.context());
        assert_eq!((point.seqno(), point.status()), (10, Pending));
        Ok(())
    }

    #[test]
    fn a_point_may_hold_an_array_but_not_a_chain() -> Result {
        let array = FenceArray::new(&[&Fence::stub()])?;
        let point = add_point(None, &array, 1)?;
        assert_eq!(add_point(Some(&point), &point, 2).err(), Some(EINVAL));
        assert_eq!(references(&point), 1);
        Ok(())
    }

    #[test]
    fn a_walk_goes_back_and_collects_signalled_points() -> Result {
        let mut chain = Timeline::new(4, 1)?;
        let p = &chain.points;
        assert!(yields(chain.head.walk(), &[&p[3], &p[2], &p[1], &p[0]]));
        chain.batch.signal(0, Ok(()));
        chain.batch.signal(2, Ok(()));
        assert!(yields(chain.head.points(), &[&p[3], &p[2], &p[1], &p[0]]));
        assert!(yields(chain.head.walk(), &[&p[3], &p[1]]));
        assert_eq!((references(&p[0]), references(&p[2])), (1, 1));
        Ok(())
    }

    #[test]
    fn a_walk_ends_at_a_plain_predecessor() -> Result {
        let (_owner, plain) = pending()?;
        let point = add_point(Some(&plain), &Fence::stub(), 1)?;
        assert!(yields(point.walk(), &[&point, &plain]));
        assert_eq!(point.status(), Pending);
        Ok(())
    }

    #[test]
    fn an_abandoned_walk_keeps_no_reference() -> Result {
        let chain = Timeline::new(3, 1)?;
        let before = references(&chain.points[1]);
        assert!(chain.head.walk().next().is_some());
        assert_eq!(references(&chain.points[1]), before);
        Ok(())
    }

    #[test]
    fn a_search_rounds_up_across_gaps() -> Result {
        let chain = Timeline::new(8, 3)?;
        for seqno in 1..=24 {
            assert_eq!(chain.find(seqno)?, Some(seqno.next_multiple_of(3)));
        }
        Ok(())
    }

    #[test]
    fn a_search_outside_the_chain_keeps_no_reference() -> Result {
        let chain = Timeline::new(2, 1)?;
        let before = references(&chain.head);
        assert_eq!(chain.find(0), Ok(Some(2)));
        assert_eq!(chain.find(3), Err(EINVAL));
        assert_eq!(references(&chain.head), before);
        Ok(())
    }

    #[test]
    fn a_search_for_a_point_that_was_reached_finds_nothing() -> Result {
        let mut chain = Timeline::new(2, 1)?;
        chain.batch.signal(0, Ok(()));
        assert_eq!((chain.find(1)?, chain.find(2)?), (None, Some(2)));
        Ok(())
    }

    #[test]
    fn a_point_signalled_out_of_order_still_waits_for_earlier_ones() -> Result {
        let mut chain = Timeline::new(3, 1)?;
        chain.batch.signal(1, Ok(()));
        assert_eq!(chain.points[1].status(), Pending);
        assert_eq!(chain.find(2)?, Some(1));
        chain.batch.signal(0, Ok(()));
        assert_eq!(chain.points[1].status(), Signaled);
        assert_eq!((chain.find(2)?, chain.head.status()), (None, Pending));
        Ok(())
    }

    #[test]
    fn an_error_shows_only_in_depth() -> Result {
        let point = add_point(None, &*finished(Err(EIO))?, 1)?;
        assert_eq!(point.status(), Signaled);
        assert_eq!(point.deep_status(), Failed(EIO));
        Ok(())
    }

    #[test]
    fn a_long_chain_signals_first_to_last() -> Result {
        assert!(signals_with_its_last(|step| step)?);
        Ok(())
    }

    #[test]
    fn a_long_chain_signals_last_to_first() -> Result {
        assert!(signals_with_its_last(|step| 4095 - step)?);
        Ok(())
    }

    #[test]
    fn a_long_chain_signals_in_scattered_order() -> Result {
        // An odd factor permutes the indices.
        assert!(signals_with_its_last(|step| step * 1237 % 4096)?);
        Ok(())
    }

    #[test]
    fn a_long_chain_is_searched_and_freed_from_its_head() -> Result {
        let mut chain = Timeline::new(4096, 2)?;
        chain.points.clear();
        assert_eq!(chain.head.walk().count(), 4096);
        assert_eq!((chain.find(1)?, chain.find(4097)?), (Some(2), Some(4098)));
        let held = references(&chain.batch.fences[0]);
        drop(chain.head);
        assert_eq!(references(&chain.batch.fences[0]), held - 1);
        Ok(())
    }
}
