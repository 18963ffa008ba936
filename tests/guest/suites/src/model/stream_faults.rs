// SPDX-License-Identifier: GPL-2.0

//! CS_FATAL and CS_FAULT.

use gpu_stream::Exception;
use guest_faults::raw::{Accessor, Cast, Scene, StreamMistake, Target};
use guest_model::{self as model, FaultEvents};
use guest_support::kmsg::KernelLog;
use libc::{ECANCELED, EINVAL};

fn with_all_words(kind: u8) -> Exception {
    Exception {
        kind,
        data: 0xabcdef,
        info: 0x1234_5678_9abc_def0,
    }
}

#[track_caller]
fn assert_logged(log: &mut KernelLog, event: &str, exception: Exception) {
    let Exception { kind, data, info } = exception;
    let text = log.wait_for(&format!("{event}_INFO.EXCEPTION_DATA: {info:#x}"));
    for words in [
        format!("{event}: pid={}", std::process::id()),
        format!("{event}.EXCEPTION_TYPE: {kind:#x} "),
        format!("{event}.EXCEPTION_DATA: {data:#x}"),
    ] {
        assert!(text.contains(&words), "no {words} in {text}");
    }
}

#[test]
fn fatal_fault_is_logged_with_its_words_and_ends_the_group() {
    for (mistake, kind) in [
        (StreamMistake::Fatal(with_all_words(0x40)), 0x40),
        (StreamMistake::InvalidInstruction, 0x49),
        (StreamMistake::Recursion, 0x4a),
        (StreamMistake::UnalignedLoad, 0x48),
    ] {
        let (mut scene, mut log) = (Scene::new(Cast::default()), KernelLog::from_now());
        let instruction = scene.stream_fault(mistake);
        assert_eq!(scene.errors(), [ECANCELED, ECANCELED, EINVAL]);
        let [fault] = scene.incidents.stream_faults()[..] else {
            panic!("{:?}", scene.incidents.all());
        };
        assert_eq!(
            (fault.exception.kind, fault.pc),
            (kind, instruction.address)
        );
        assert_logged(&mut log, "CS_FATAL", fault.exception);
        let words = model::words(fault.place.slot).streams[2];
        assert_eq!(words.command_pointer, instruction.address);
    }
}

#[test]
fn recoverable_fault_is_inherited_and_the_group_lives_on() {
    let (mut scene, mut log) = (Scene::new(Cast::default()), KernelLog::from_now());
    let exception = with_all_words(0x58);
    let instruction = scene.stream_fault(StreamMistake::Recoverable(exception));
    assert_eq!(scene.errors(), [EINVAL; 3]);
    assert_logged(&mut log, "CS_FAULT", exception);
    assert_eq!(log.text().matches("(CS_INHERIT_FAULT)").count(), 2);
    assert_eq!(scene.group.state().unwrap(), Default::default());

    let faults = scene.incidents.stream_faults();
    assert_eq!(
        (faults[0].exception, faults[0].pc),
        (exception, instruction.address)
    );
    let queues: Vec<_> = faults.iter().map(|fault| fault.place.queue).collect();
    assert_eq!(queues, [2, 0, 1]);
}

#[test]
fn unrecoverable_fault_resets_the_gpu_and_spares_other_groups() {
    let mut bystander = Scene::new(Cast::ALONE);
    bystander.keep_busy();
    let (mut scene, resets) = (Scene::new(Cast::ALONE), model::counters().resets);
    scene.stream_fault(StreamMistake::Fatal(Exception::new(
        Exception::UNRECOVERABLE,
        0,
    )));
    assert_eq!(scene.errors(), [EINVAL]);
    model::release_stalls();
    guest_support::wait_until("the reset", || model::counters().resets > resets);
    assert_eq!(bystander.errors(), [0]);
}

#[test]
fn next_group_on_the_slot_finds_the_old_words() {
    let exception = with_all_words(0x44);
    let mut former = Scene::new(Cast::ALONE);
    former.stream_fault(StreamMistake::Fatal(exception));
    assert_eq!(former.errors(), [EINVAL]);

    let _silent = model::amend(|it| it.fault_events = FaultEvents::None);
    let mut scene = Scene::new(Cast::ALONE);
    scene.page_fault(Target::Null { offset: 0 }, Accessor::Load, None);
    assert_eq!(scene.errors(), [EINVAL]);
    let slot = scene.truth().slot;
    assert_eq!(slot, former.truth().slot);
    assert_eq!(model::words(slot.unwrap()).streams[0].fatal, exception);
}
