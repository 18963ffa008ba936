// SPDX-License-Identifier: GPL-2.0

//! The examples in the documentation, which Kbuild copies out of it with `examples.awk`.

use kernel::macros::kunit_tests;

#[kunit_tests(mali_csf_sync_examples)]
#[allow(dead_code, reason = "an example may define a function and not call it")]
mod tests {
    use kernel::prelude::*;

    #[test]
    fn the_examples_in_the_documentation_hold() -> Result {
        include!(concat!(env!("MALI_CSF_SYNC_OBJ"), "/examples_generated.rs"))
    }
}
