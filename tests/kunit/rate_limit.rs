// SPDX-License-Identifier: GPL-2.0

//! The limit on reports, also when a window closes in the middle of one.

use crate::kapi::work::{Handler, Urgency, Work, Workqueue};
use crate::observe::watcher::Share;
use crate::report::limit::RateLimit;
use kernel::macros::kunit_tests;
use kernel::prelude::*;

/// Returns a limit that has admitted a report, and whose window has closed since.
fn outlasted() -> Result<Pin<KBox<Work<RateLimit>>>> {
    let queue = Workqueue::new(c"mali_csf_kunit", Urgency::Background)?;
    let limit = KBox::pin_init(RateLimit::new(queue), GFP_KERNEL)?;
    let is_admitted = RateLimit::admit(&limit, Share::Common);
    RateLimit::run(&limit);
    is_admitted.then_some(limit).ok_or(EBUSY)
}

#[kunit_tests(mali_csf_sync_rate_limit)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_report_counts_in_the_window_in_which_it_ends() -> Result {
        let limit = outlasted()?;
        RateLimit::charge(&limit, 300);
        assert!(RateLimit::admit(&limit, Share::Common));
        assert!(limit.is_crowded());
        assert!(RateLimit::has_room_for(&limit, 300));
        assert!(!RateLimit::has_room_for(&limit, 301));
        Ok(())
    }

    #[test]
    fn each_window_admits_ten_reports() -> Result {
        let limit = outlasted()?;
        for _ in 0..2 {
            assert!((0..10).all(|_| RateLimit::admit(&limit, Share::Common)));
            assert!(!RateLimit::admit(&limit, Share::Common));
            RateLimit::run(&limit);
        }
        Ok(())
    }

    #[test]
    fn a_window_that_a_slow_report_has_filled_admits_none_until_it_closes() -> Result {
        let limit = outlasted()?;
        RateLimit::charge(&limit, 600);
        assert!(!RateLimit::admit(&limit, Share::Common));
        RateLimit::run(&limit);
        assert!(RateLimit::admit(&limit, Share::Common));
        assert!(!limit.is_crowded());
        Ok(())
    }
}
