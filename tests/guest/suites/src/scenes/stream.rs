// SPDX-License-Identifier: GPL-2.0

//! Faults of the stream itself.

use crate::memory::{reader, FREED};
use cause_tests::*;
use gpu_stream::Exception;
use guest_faults::raw::{Cast, StreamMistake};
use guest_model::{self as model, FaultEvents};
use guest_support::debugfs;

#[test]
fn a_fatal_fault_is_given_by_name_with_its_instruction() {
    for (mistake, name) in [
        (StreamMistake::InvalidInstruction, "CS_INSTR_INVALID"),
        (StreamMistake::Recursion, "CS_CALL_STACK_OVERFLOW"),
        (StreamMistake::UnalignedLoad, "CS_BUS_FAULT"),
    ] {
        let mut log = watch("");
        let mut named = Named::new(Cast::default());
        let bad = named.scene.stream_fault(mistake);

        let told = Told::once(&mut log, "fault");
        told.assert_root("writer-faulted", "stream-fault", &named.culprit());
        told.assert_victims(&named.siblings());
        let place = format!("{name}, fatal, at {} (", hex(bad.address));
        told.assert_says("cause:", &[&place, &hex(bad.word)]);

        let streams = explain(&kept(), "--stream");
        let marked = format!("=> {}  {:016x}  ", hex(bad.address), bad.word);
        assert!(streams.contains(&marked), "{streams}");
    }
}

#[test]
fn a_recoverable_fault_is_reported_and_those_that_inherit_it_are_victims() {
    let mut log = watch("");
    let mut named = Named::new(Cast::default());
    let exception = Exception::from_words(0x0012_3458, 0xabc0);
    named
        .scene
        .stream_fault(StreamMistake::Recoverable(exception));

    let told = Told::once(&mut log, "fault");
    told.assert_root("writer-faulted", "stream-fault", &named.culprit());
    told.assert_says(
        "cause:",
        &["DATA_INVALID_FAULT, recoverable; data 0x1234, info 0xabc0"],
    );
    told.assert_victims(&named.siblings());
    assert_eq!(told.lines("health: inherited").len(), 2, "{}", told.0);
    // The group lives on, and nothing is wrong with it any more.
    assert!(debugfs::read("report").contains("idle: "));
}

#[test]
fn the_word_of_a_slots_former_occupant_is_not_reported() {
    let _log = watch("");
    let mut former = Named::new(Cast::default());
    former.scene.stream_fault(StreamMistake::InvalidInstruction);
    former.scene.errors();
    let slot = former.scene.incidents.stream_faults()[0].place.slot;
    drop(former);

    let _silent = model::amend(|it| it.fault_events = FaultEvents::None);
    let mut named = Named::new(Cast::default());
    named.scene.page_fault(FREED, reader(), None);
    named.scene.errors();
    assert_eq!(
        named.scene.incidents.page_fault().culprit.unwrap().slot,
        slot
    );
    let told = Told::now("page-fault");
    told.assert_root("writer-faulted", "page-fault", &named.culprit());
    assert!(!told.0.contains("CS_INSTR_INVALID"), "{}", told.0);
}

#[test]
fn the_reset_after_an_unrecoverable_fault_is_counted_under_it() {
    let mut log = watch("");
    let mut named = Named::new(Cast::default());
    let exception = Exception::new(Exception::UNRECOVERABLE, 0);
    named.scene.stream_fault(StreamMistake::Fatal(exception));

    let told = Told::once(&mut log, "fault");
    told.assert_root("writer-faulted", "stream-fault", &named.culprit());
    told.assert_says(
        "cause:",
        &[
            "CS_UNRECOVERABLE, fatal",
            "the GPU was reset, and works again",
        ],
    );
    told.assert_victims(&named.siblings());
}
