// SPDX-License-Identifier: GPL-2.0

//! Mesa's OpenGL labels its buffers.

use cause_tests::*;
use guest_faults::opengl::Overrun;

#[test]
fn a_fault_names_mesas_label_for_the_buffer() {
    let mut log = watch("");
    let overrun = Overrun::play(c"particle positions", Overrun::SIZE, 256);

    let told = Told::once(&mut log, "fault");
    told.assert_root("writer-faulted", "page-fault", told.queues("root")[0]);
    told.assert_says(
        "cause:",
        &[&format!(
            "write of {} by a shader core",
            hex(overrun.fault.address)
        )],
    );
    let place = format!("at {}, label \"", hex(overrun.buffer.start));
    told.assert_says(
        "buffer:",
        &[
            &place,
            " user_label=particle positions\"",
            "256 bytes past its end",
        ],
    );
    told.assert_says("at:", &["dispatch 1 of 1 ("]);
}
