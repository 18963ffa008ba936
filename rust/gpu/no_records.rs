// SPDX-License-Identifier: GPL-2.0

//! The reasons for making do with the registers.

/// Why Panthor's records are not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoRecords {
    /// They were not asked for.
    Declined,
    /// The module was built without Panthor's source, or for a kernel that cannot be probed or locks
    /// in another way.
    NotBuilt,
    /// The driver is not Panthor.
    OtherDriver,
    /// It is not the Panthor whose source the module was built with.
    OtherBuild,
    /// Panthor has given the device up, after a failed reset.
    Dead,
    /// The kernel refused a probe.
    NoProbes,
}
