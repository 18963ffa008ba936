// SPDX-License-Identifier: GPL-2.0

//! Mistakes made through real Mesa, and what the module must say of each.
//!
//! Each file under `tests` is the table of one boot. A row's answer comes from PanVK's source, and
//! is held against the model before it is held against the module.

mod busy;
mod gpu;
mod listing;
mod program;
mod row;
mod run;
mod truth;
mod verdict;

pub use run::run;

/// What a table is written in.
pub mod table {
    pub use crate::corpus;
    pub use crate::row::{crossed, never_set, set_later, Answer::*, Busy, Mesa, Place};
    pub use crate::row::{Streams, ALL, COMPUTE, FRAGMENT, TILER};
    pub use guest_vulkan::{Barrier::*, Call::*, Load, Stage, Wait::*};
}

/// Makes a test of each `name: row => answer;`.
#[macro_export]
macro_rules! corpus {
    ($mesa:expr; $($name:ident: $row:expr => $answer:expr;)+) => {$(
        #[test]
        fn $name() {
            $crate::run($mesa, &$row, $answer);
        }
    )+};
}
