// SPDX-License-Identifier: GPL-2.0

//! Page faults.

use cause_tests::*;
use gpu_stream::{Access, Assembler, Deed, RunKind};
use guest_faults::raw::{Accessor, BadAccess, Batch, Cast, Target};
use guest_model::{self as model, FaultEvents, FaultOrder, WorkOrder};
use std::ffi::CStr;

const MIB: u64 = 1 << 20;
pub(crate) const FREED: Target = Target::Freed {
    size: 4 * MIB,
    offset: 0x100,
};

pub(crate) fn reader() -> Accessor {
    Accessor::Shader(Batch::default(), Access::Read)
}

/// Plays a fault, and returns what the files say while the group is still there.
#[track_caller]
fn told(target: Target, accessor: Accessor, label: Option<&CStr>) -> (Told, BadAccess) {
    let mut named = Named::new(Cast::default());
    let access = named.scene.page_fault(target, accessor, label);
    named.scene.errors();
    let told = Told::now("page-fault");
    println!("{}", told.0);
    told.assert_root("writer-faulted", "page-fault", &named.culprit());
    told.assert_victims(&named.siblings());
    told.assert_says("cause:", &[&format!(" of {} by ", hex(access.address))]);
    (told, access)
}

#[test]
fn a_use_after_free_is_reported_once_in_every_order() {
    for events in [
        FaultEvents::Culprit,
        FaultEvents::Bystander,
        FaultEvents::None,
    ] {
        for order in [
            FaultOrder::Together,
            FaultOrder::StreamFirst,
            FaultOrder::MmuFirst,
        ] {
            println!("{events:?}, {order:?}");
            let mut log = watch("");
            let _order = model::amend(|it| (it.fault_events, it.fault_order) = (events, order));
            let mut named = Named::new(Cast::default());
            let access = named
                .scene
                .page_fault(FREED, reader(), Some(c"weights of layer 7"));

            let told = Told::once(&mut log, "fault");
            told.assert_root("writer-faulted", "page-fault", &named.culprit());
            told.assert_victims(&named.siblings());
            told.assert_says("verdict:", &["read a buffer that had been unmapped."]);
            let address = hex(access.address);
            let cause = format!("read of {address} by a shader core: TRANSLATION_FAULT_");
            told.assert_says("cause:", &[&cause]);
            let start = hex(access.buffer.unwrap().start);
            let buffer = format!("4 MiB at {start}, label \"weights of layer 7\", read-write");
            told.assert_says("buffer:", &[&buffer, "; unmapped 0."]);
            told.assert_says(
                "at:",
                &["command buffer 1 of 1, dispatch 7 of 20 (64x4x1 workgroups"],
            );
        }
    }
}

#[test]
fn each_kind_of_bad_address_is_told_apart() {
    let _log = watch("");
    let (size, offset) = (MIB + 4096, 0x40);
    let writer = Accessor::Shader(Batch::default(), Access::Write);

    let (overrun, access) = told(Target::Overrun { size, distance: 16 }, writer, None);
    overrun.assert_says(
        "verdict:",
        &["wrote to an address past the end of a buffer."],
    );
    let buffer = format!(
        "1028 KiB at {}, no label",
        hex(access.buffer.unwrap().start)
    );
    overrun.assert_says("buffer:", &[&buffer, "16 bytes past its end"]);

    let (null, _) = told(Target::Null { offset }, reader(), None);
    null.assert_says("verdict:", &["read a null pointer."]);
    null.assert_says("buffer:", &["near 0"]);

    let (read_only, _) = told(Target::ReadOnly { size, offset }, writer, Some(c"table"));
    read_only.assert_says("verdict:", &["wrote to a read-only buffer."]);
    read_only.assert_says("cause:", &["write of ", "PERM_FAULT_"]);
    read_only.assert_says("buffer:", &["label \"table\", read-only", "at offset 0x40"]);

    let (start, length, offset) = (8192, 4096, 8192 + 0x20);
    let target = Target::Hole {
        size,
        start,
        length,
        offset,
    };
    let (hole, access) = told(target, reader(), None);
    let part = format!("4 KiB at {}", hex(access.buffer.unwrap().start + start));
    hole.assert_says("buffer:", &[&part, "; unmapped "]);
}

#[test]
fn the_queue_that_made_the_access_is_found_whichever_unit_asked() {
    let _log = watch("");
    let draws = Batch {
        kind: RunKind::Draw,
        ..Batch::default()
    };
    let stream = "the command stream";
    let accessors = [
        (Accessor::Tiler(draws, Access::Read), "read", "the tiler"),
        (Accessor::Load, "read", stream),
        (Accessor::Store, "write", stream),
        (Accessor::Wait, "read", stream),
        (Accessor::Set, "write", stream),
        (Accessor::DeferredSet, "write", stream),
        (Accessor::Fetch, "", stream),
    ];
    for events in [FaultEvents::Bystander, FaultEvents::None] {
        let _order = model::amend(|it| it.fault_events = events);
        for (accessor, access, unit) in accessors {
            println!("{events:?}, {accessor:?}");
            let (told, _) = told(FREED, accessor, None);
            told.assert_says(
                "cause:",
                &[&format!("{access} of "), &format!(" by {unit}: ")],
            );
        }
    }
}

#[test]
fn without_barriers_the_faulting_dispatch_is_among_those_named() {
    let _log = watch("");
    for order in [WorkOrder::InOrder, WorkOrder::Overtaking] {
        let _order = model::amend(|it| it.work_order = order);
        let batch = Batch {
            barriers: false,
            ..Batch::default()
        };
        let (told, _) = told(FREED, Accessor::Shader(batch, Access::Read), None);
        let (first, last) = told.suspects();
        assert!(
            (first..=last).contains(&batch.odd) && last - first < 5,
            "{}",
            told.0
        );
    }
}

#[test]
fn two_groups_of_one_address_space_that_both_run_shaders_are_both_named() {
    let mut log = watch("");
    let _order = model::amend(|it| it.fault_events = FaultEvents::None);
    let mut named = Named::new(Cast::ALONE);
    let (client, mut code) = (&named.scene.client, Assembler::new());
    code.next_work(Deed::TakeTime(600_000), 0);
    code.run(10, RunKind::Dispatch);
    let other = client.group(1);
    let _busy = other.submit(0, &code).unwrap();
    model::wait_for_group("the other group's work", |it| !it.queues[0].work.is_empty());
    named.scene.page_fault(FREED, reader(), None);

    let told = Told::once(&mut log, "fault");
    told.assert_says("verdict:", &["the evidence fits each"]);
    let blamed = [told.queues("root"), told.queues("peer")].concat();
    assert!(
        blamed.len() == 2 && blamed.contains(&&*named.culprit()),
        "{}",
        told.0
    );
}

#[test]
fn another_programs_work_is_left_out_of_it() {
    let mut log = watch("");
    let mut other = Named::new(Cast::default());
    other.scene.keep_busy();
    let mut named = Named::new(Cast::default());
    named.scene.page_fault(FREED, reader(), None);

    let told = Told::once(&mut log, "fault");
    told.assert_root("writer-faulted", "page-fault", &named.culprit());
    told.assert_victims(&named.siblings());
    model::release_stalls();
    assert_eq!(other.scene.errors(), [0; 3]);
}

#[test]
fn a_program_that_destroys_its_group_at_once_is_still_named() {
    let mut log = watch("");
    let mut named = Named::new(Cast::default());
    named.scene.page_fault(FREED, reader(), None);
    named.scene.errors();
    let culprit = named.culprit();
    drop(named);

    let told = Told::once(&mut log, "fault");
    told.assert_root("writer-faulted", "page-fault", &culprit);
    told.assert_says("buffer:", &["; unmapped "]);
}
