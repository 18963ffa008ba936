// SPDX-License-Identifier: GPL-2.0

//! Page faults of a program's address space.

use gpu_stream::Access::{self, Atomic, Execute, Read, Write};
use gpu_stream::{Exception, RunKind};
use guest_faults::raw::{Accessor, Batch, Cast, Scene, Target};
use guest_model::{self as model, FaultEvents, FaultOrder, Unit};
use guest_support::kmsg::KernelLog;
use guest_support::shell;
use libc::{ECANCELED, EINVAL};

const SIZE: u64 = 64 << 10;
const FREED: Target = Target::Freed {
    size: SIZE,
    offset: 0x100,
};
/// The last line of Panthor's message.
const SOURCE: &str = "source id";

fn shader(access: Access) -> Accessor {
    Accessor::Shader(Batch::default(), access)
}

#[test]
fn panthor_logs_the_address_type_access_and_unit() {
    let (size, offset) = (SIZE, 0x2100);
    let draws = Batch {
        kind: RunKind::Draw,
        ..Batch::default()
    };
    let hole = Target::Hole {
        size,
        start: 0x2000,
        length: 0x1000,
        offset,
    };
    let overrun = Target::Overrun { size, distance: 16 };
    let far = Target::Overrun {
        size,
        distance: 64 << 20,
    };
    let null = Target::Null { offset: 0x40 };
    let read_only = Target::ReadOnly { size, offset };
    let no_execute = Target::NoExecute { size, offset };
    let (core, tiler, front_end) = (0x400, 0x6600, 0x7c00);
    for (target, accessor, exception, access, source) in [
        (hole, shader(Read), "TRANSLATION_FAULT_3", "READ", core),
        (overrun, shader(Write), "TRANSLATION_FAULT_3", "WRITE", core),
        (null, shader(Atomic), "TRANSLATION_FAULT_1", "ATOMIC", core),
        (read_only, shader(Write), "PERM_FAULT_3", "WRITE", core),
        (no_execute, shader(Execute), "PERM_FAULT_3", "EXECUTE", core),
        (
            far,
            Accessor::Tiler(draws, Read),
            "TRANSLATION_FAULT_2",
            "READ",
            tiler,
        ),
        (
            hole,
            Accessor::Load,
            "TRANSLATION_FAULT_3",
            "READ",
            front_end,
        ),
        (
            read_only,
            Accessor::Store,
            "PERM_FAULT_3",
            "WRITE",
            front_end,
        ),
        (
            hole,
            Accessor::Wait,
            "TRANSLATION_FAULT_3",
            "READ",
            front_end,
        ),
        (
            hole,
            Accessor::Set,
            "TRANSLATION_FAULT_3",
            "WRITE",
            front_end,
        ),
        (
            read_only,
            Accessor::DeferredSet,
            "PERM_FAULT_3",
            "WRITE",
            front_end,
        ),
        (
            null,
            Accessor::Fetch,
            "TRANSLATION_FAULT_1",
            "READ",
            front_end,
        ),
    ] {
        let (mut scene, mut log) = (Scene::new(Cast::ALONE), KernelLog::from_now());
        let address = scene.page_fault(target, accessor, None).address;
        let text = log.wait_for(SOURCE).to_owned();
        for words in [
            format!("at VA {address:#018X}"),
            format!(": {exception}"),
            format!(": {access}"),
            format!("{SOURCE} {source:#X}"),
        ] {
            assert!(text.contains(&words), "{accessor:?}: no {words} in {text}");
        }
        assert_eq!(scene.errors(), [EINVAL]);
    }
}

#[test]
fn each_order_of_events_ends_the_group() {
    let (bus, terminated) = (Exception::BUS, Exception::RESOURCE_TERMINATED);
    let on_rk3588 = vec![(0, false, bus), (1, false, terminated), (1, true, bus)];
    for (fault_events, events, fatal_queues, errors) in [
        (
            FaultEvents::Culprit,
            vec![(0, true, bus)],
            0b001,
            [EINVAL, ECANCELED, ECANCELED],
        ),
        (
            FaultEvents::Bystander,
            on_rk3588,
            0b010,
            [ECANCELED, EINVAL, ECANCELED],
        ),
        (FaultEvents::None, vec![], 0b111, [EINVAL; 3]),
    ] {
        for order in [
            FaultOrder::Together,
            FaultOrder::StreamFirst,
            FaultOrder::MmuFirst,
        ] {
            let _order =
                model::amend(|it| (it.fault_events, it.fault_order) = (fault_events, order));
            let mut scene = Scene::new(Cast {
                queues: 3,
                culprit: 0,
            });
            let mut log = KernelLog::from_now();
            let mistake = scene.page_fault(FREED, shader(Read), None);
            assert_eq!(scene.errors(), errors, "{fault_events:?} {order:?}");
            assert_eq!(scene.group.state().unwrap().fatal_queues, fatal_queues);

            let text = log.wait_for(SOURCE);
            let (mmu, stream) = (text.find("Unhandled Page fault"), text.find("CS_FATAL"));
            assert_eq!(stream.is_some(), !events.is_empty(), "{text}");
            if stream.is_some() && order != FaultOrder::Together {
                assert_eq!(mmu < stream, order == FaultOrder::MmuFirst, "{text}");
            }
            let raised = scene.incidents.stream_faults();
            let summary = raised
                .iter()
                .map(|it| (it.place.queue, it.is_fatal, it.exception.kind));
            assert_eq!(summary.collect::<Vec<_>>(), events);
            for event in raised {
                assert_eq!(
                    event.exception.info == mistake.address,
                    event.place.queue == 0
                );
            }
        }
    }
}

#[test]
fn faulting_work_is_known_and_never_finishes() {
    let _silent = model::amend(|it| it.fault_events = FaultEvents::None);
    let (mut scene, batch) = (Scene::new(Cast::default()), Batch::default());
    let mistake = scene.page_fault(FREED, Accessor::Shader(batch, Write), None);
    scene.errors();

    let fault = scene.incidents.page_fault();
    let (place, work) = (fault.culprit.unwrap(), fault.work.unwrap());
    assert_eq!((place.group, place.queue), (scene.id, 2));
    assert_eq!((fault.address, fault.access), (mistake.address, Write));
    assert_eq!(
        (fault.unit, work.workgroups),
        (Unit::ShaderCore, Some(batch.workgroups))
    );
    assert_eq!(
        (work.run.number, work.run.pc),
        (batch.odd, mistake.instruction)
    );
    assert_eq!(
        scene.truth().queues[2].runs_finished.dispatches,
        batch.odd - 1
    );
    let words = model::words(place.slot).streams[2];
    assert_eq!(
        (words.blocked_reason, Some(words.command_pointer)),
        (1, fault.pc)
    );
}

#[test]
fn buffer_keeps_its_label() {
    let mut scene = Scene::new(Cast::ALONE);
    let target = Target::ReadOnly {
        size: SIZE,
        offset: 0,
    };
    scene.page_fault(target, Accessor::Store, Some(c"weights of layer 7"));
    assert_eq!(scene.errors(), [EINVAL]);
    assert!(shell("cat /sys/kernel/debug/dri/*.gpu/gems").contains("weights of layer 7"));
}
