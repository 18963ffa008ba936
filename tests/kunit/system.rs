// SPDX-License-Identifier: GPL-2.0

//! The time of day in a report.

use kernel::macros::kunit_tests;

#[kunit_tests(mali_csf_sync_system)]
mod tests {
    use crate::kapi::system::utc;

    #[test]
    fn dates_follow_the_calendar() {
        for (seconds, date) in [
            (0, b"1970-01-01T00:00:00Z"),
            (951_868_800, b"2000-03-01T00:00:00Z"),
            (1_709_251_199, b"2024-02-29T23:59:59Z"),
            (1_798_761_599, b"2026-12-31T23:59:59Z"),
            (4_107_542_400, b"2100-03-01T00:00:00Z"),
            (253_402_300_799, b"9999-12-31T23:59:59Z"),
        ] {
            assert_eq!(&utc(seconds), date);
        }
    }
}
