// SPDX-License-Identifier: GPL-2.0

//! The memory that a walk reads.

use gpu_stream::Condition::Greater;
use gpu_stream::Width::{Bits32, Bits64};
use guest_support::dump::Dump;
use guest_support::gpu::{code, open, Power};
use guest_support::hang::GpuHang;
use guest_support::model::{self, Code, Start};
use guest_support::truth::assert_blocked_as;
use panthor_client::Caching;

#[test]
fn code_and_objects_in_2_mib_blocks() {
    let (client, context) = open();
    let (group, buffer) = (
        client.group(1),
        client.vm.buffer(4 << 20, Caching::Uncached).unwrap(),
    );
    // The code runs from one block into the next.
    let (start, object) = ((2 << 20) - 64, 0x35_6780);
    let mut job = code();
    for _ in 0..7 {
        job.word(0);
    }
    job.wait_for(Bits64, buffer.address() + object, Greater, 1 << 50);
    buffer.write(start, job.words());
    buffer.write(object, &[0x1234_5678_9abc]);

    let before = model::counters().block_fetches;
    group
        .submit_at(0, buffer.address() + start, job.size(), &[])
        .unwrap();
    let id = model::wait_until_blocked_on(buffer.address() + object).id;
    assert!(
        model::counters().block_fetches - before >= job.words().len() as u64,
        "no blocks"
    );
    for power in Power::ALL {
        let (state, lines) = power.during(id, |state| (state, Dump::read(context).lines()));
        assert_blocked_as(&lines, &state, 0);
        assert_eq!(lines[0].live, Some(0x1234_5678_9abc));
    }
}

#[test]
fn live_value_is_read_anew_and_without_the_error_word() {
    let (client, context) = open();
    let (group, [gate]) = (client.group(1), client.objects(Bits32));
    gate.set_error(0xbad);
    group.start(0, code().wait_above(&gate, 100));
    model::wait_until_blocked_on(gate.address());
    for value in [5, 6] {
        gate.set(value);
        assert_eq!(Dump::read(context).lines()[0].live, Some(value));
    }
}

#[test]
fn only_a_value_that_the_gpu_caches_is_flagged() {
    for caching in [Caching::Cached, Caching::Uncached] {
        let (client, context) = open();
        let (group, object) = (client.group(1), client.vm.buffer(4096, caching).unwrap());
        group.start(0, code().wait_for(Bits64, object.address(), Greater, 0));
        let id = model::wait_until_blocked_on(object.address()).id;
        let why = Power::Awake.during(id, |_| context.why());
        assert_eq!(
            why.contains("possibly old"),
            caching == Caching::Cached,
            "{why}"
        );
    }
}

#[test]
fn object_that_is_unmapped_keeps_its_line() {
    let (client, context) = open();
    let (hang, object) = (
        GpuHang::new(&client),
        client.vm.buffer(4096, Caching::Uncached).unwrap(),
    );
    let address = object.address();
    object.write(0, &[8]);
    hang.group
        .start(0, code().wait_for(Bits64, address, Greater, 9));
    let shown = || {
        let line = &Dump::read(context).lines()[3];
        (line.object, line.live, line.argument)
    };
    assert_eq!(shown(), (Some(address), Some(8), Some(9)));
    client.vm.unmap(object).unwrap();
    assert_eq!(shown(), (Some(address), None, Some(9)));
}

#[test]
fn buffer_that_is_freed_cuts_the_queue_short_and_says_so() {
    let (client, context) = open();
    let (hang, buffer) = (
        GpuHang::new(&client),
        client.vm.buffer(4096, Caching::Cached).unwrap(),
    );
    hang.group
        .submit_at(0, buffer.address(), 4096, &[])
        .unwrap();
    assert_eq!(Dump::read(context).lines().len(), 4);
    client.vm.unmap(buffer).unwrap();

    for power in Power::ALL {
        let text = power.during(hang.id, |_| context.csf_sync());
        let lines = Vec::from_iter(text.lines());
        assert!(lines[0].contains("exec:S cmd:SYNC_WAIT"), "{text}");
        assert!(lines.last().unwrap().contains(" truncated:"), "{text}");
    }
}
