// SPDX-License-Identifier: GPL-2.0

//! kbase prints a 32-bit object and the error word behind it as one 64-bit value.

use csf_core::snapshot::{LiveValue, SyncAccess, Width};

/// Takes apart the 64 bits that kbase has read from an object, whose `width` may not be known.
///
/// Returns false if they have two meanings, and have therefore been dropped.
pub(super) fn split_error_word(access: &mut SyncAccess, width: Option<Width>) -> bool {
    let Some(live) = access.live.filter(|live| live.value > u32::MAX.into()) else {
        return true;
    };
    access.live = match width {
        Some(Width::Bits32) => Some(LiveValue {
            value: live.value & u64::from(u32::MAX),
            error: (live.value >> 32) as u32,
            ..live
        }),
        None if access.argument <= Some(u32::MAX.into()) => None,
        _ => Some(live),
    };
    access.live.is_some()
}
