// SPDX-License-Identifier: GPL-2.0

//! Threads that race a signal.

use super::chain::Timeline;
use super::fixture::*;
use kernel::time::delay::udelay;

/// Counts of the handlers that have begun and that have ended.
struct Calls {
    begun: Atomic<u32>,
    ended: Atomic<u32>,
}

impl Calls {
    fn new() -> Result<Arc<Self>> {
        let (begun, ended) = (Atomic::new(0), Atomic::new(0));
        Ok(Arc::new(Self { begun, ended }, GFP_KERNEL)?)
    }
}

/// A handler that takes its time.
struct Slow {
    calls: Arc<Calls>,
    microseconds: u32,
}

impl FenceHandler for Slow {
    fn signaled(&self, _: Result) {
        self.calls.begun.fetch_add(1, Full);
        (0..self.microseconds).for_each(|_| udelay(Delta::from_micros(1)));
        self.calls.ended.fetch_add(1, Full);
    }
}

/// A handler that draws a ticket, to show in which order fences signalled.
struct Ticket {
    dispenser: Arc<Atomic<u64>>,
    number: Atomic<u64>,
}

impl FenceHandler for Ticket {
    fn signaled(&self, _: Result) {
        let number = self.dispenser.fetch_add(1, Full);
        self.number.store(number, Relaxed);
    }
}

/// Signals `owners` on another thread, with a short sleep before each.
fn signal_slowly(owners: KVec<Option<Owner>>) -> Result<Arc<Thread<()>>> {
    Thread::spawn(move || {
        for owner in owners.into_iter().flatten() {
            kernel::time::delay::fsleep(Delta::from_micros(200));
            owner.signal(Ok(()));
        }
    })
}

#[kunit_tests(csf_dma_fence_race)]
mod tests {
    use super::*;

    #[test]
    fn dropping_a_callback_waits_for_its_handler() -> Result {
        for _ in 0..8 {
            let (owner, fence) = pending()?;
            let calls = Calls::new()?;
            let handler = Slow {
                calls: calls.clone(),
                microseconds: 10_000,
            };
            let callback = armed(handler, &fence)?;
            let thread = signal_soon(owner, Ok(()))?;
            // Spin, since a sleeper might wake only after the handler.
            while calls.begun.load(Acquire) == 0 {
                core::hint::spin_loop();
            }
            drop(callback);
            assert_eq!(calls.ended.load(Acquire), 1);
            thread.join()?;
        }
        Ok(())
    }

    #[test]
    fn a_callback_is_either_removed_or_run_to_its_end() -> Result {
        let Batch { owners, fences } = Batch::new(200)?;
        let calls = Calls::new()?;
        let thread = signal_slowly(owners)?;
        let mut not_removed = 0;
        for fence in &fences {
            let handler = || Slow {
                calls: calls.clone(),
                microseconds: 10,
            };
            while let Ok(mut callback) = armed(handler(), fence) {
                not_removed += u32::from(!callback.as_mut().disarm());
                assert_eq!(calls.ended.load(Acquire), not_removed);
            }
            assert!(fence.is_signaled());
        }
        thread.join()?;
        assert_eq!(calls.begun.load(Acquire), not_removed);
        Ok(())
    }

    #[test]
    fn no_handler_runs_after_its_callback_is_dropped() -> Result {
        let Batch { owners, fences } = Batch::new(200)?;
        let calls = Calls::new()?;
        let thread = signal_slowly(owners)?;
        for fence in &fences {
            let handler = || Slow {
                calls: calls.clone(),
                microseconds: 10,
            };
            while armed(handler(), fence).map(drop).is_ok() {
                assert_eq!(calls.begun.load(Acquire), calls.ended.load(Acquire));
            }
        }
        thread.join()
    }

    #[test]
    fn racing_owners_signal_in_order() -> Result {
        let mut context = timeline()?;
        let dispenser = Arc::new(Atomic::new(1), GFP_KERNEL)?;
        let (mut halves, mut tickets) = ([KVec::new(), KVec::new()], KVec::new());
        for index in 0..1000 {
            let (owner, fence) = next(&mut context)?;
            let (dispenser, number) = (dispenser.clone(), Atomic::new(0));
            tickets.push(armed(Ticket { dispenser, number }, &fence)?, GFP_KERNEL)?;
            halves[index % 2].push(owner, GFP_KERNEL)?;
        }
        for thread in halves.map(|owners| Thread::spawn(move || drop(owners))) {
            thread?.join()?;
        }
        let numbers = tickets.iter().map(|t| t.handler().number.load(Relaxed));
        assert!(numbers.eq(1..=1000));
        Ok(())
    }

    #[test]
    fn a_fence_made_while_its_elder_signals_is_not_stranded() -> Result {
        let mut context = timeline()?;
        for round in (0..500).step_by(3) {
            let (elder, _) = next(&mut context)?;
            let thread = Thread::spawn(move || drop(elder))?;
            udelay(Delta::from_micros(round));
            let (_, younger) = next(&mut context)?;
            thread.join()?;
            assert!(younger.is_signaled());
        }
        Ok(())
    }

    #[test]
    fn a_chain_is_searched_while_it_signals() -> Result {
        let chain = Timeline::new(256, 1)?;
        let thread = signal_slowly(chain.batch.owners)?;
        let mut searches = (1..=256).cycle();
        while let (false, Some(seqno)) = (chain.head.is_signaled(), searches.next()) {
            match chain.head.find(seqno)? {
                Some(point) => assert_eq!(point.seqno(), seqno),
                None => assert!(chain.batch.fences[seqno as usize - 1].is_signaled()),
            }
        }
        thread.join()
    }
}
