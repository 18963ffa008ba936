// SPDX-License-Identifier: GPL-2.0

//! What the requests that the firmware has left unanswered say about it.

use csf_core::capture::handshake::symptom;
use csf_core::snapshot::incident::Symptom;

// The bits of `CSG_REQ`, from Panthor's `panthor_fw.h`.
const START: u32 = 1;
const ENDPOINT_CONFIG: u32 = 1 << 4;
const STATUS_UPDATE: u32 = 1 << 5;

#[test]
fn each_request_of_a_tick_names_the_slot_that_left_it_unanswered() {
    for (request, expected) in [
        (STATUS_UPDATE, Symptom::NoStatus(2)),
        (START | ENDPOINT_CONFIG, Symptom::NoStateChange(2)),
        (ENDPOINT_CONFIG, Symptom::NoStatus(2)),
        (0, Symptom::Unknown),
    ] {
        let slots = [0, 0, request, 0].into_iter();
        assert_eq!(symptom(false, (0, 0), slots), expected, "{request:#x}");
    }
}
