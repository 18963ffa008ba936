// SPDX-License-Identifier: GPL-2.0

//! A few large rows of the corpus, under the debug kernel's checkers.

use super::table::*;

corpus! { Mesa::Backports;
    unset_10000_dispatches: never_set(Original(Stage::COMPUTE_SHADER))
        .then(Load::dispatches(10_000)) => NoWriter(COMPUTE);
    crossed_frames: crossed(Original(Stage::ALL_COMMANDS))
        .then(Load::passes(20, 15).with_occlusion()).simultaneous().frames_behind(1)
        .until_device_lost() => Cycle(ALL);
}
