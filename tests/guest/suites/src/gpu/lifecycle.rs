// SPDX-License-Identifier: GPL-2.0

//! Panthor and the module come and go in any order, and the registers serve when records cannot.

use gpu_stream::Width::{Bits32, Bits64};
use guest_support::assert_holds;
use guest_support::debugfs::{self, Context};
use guest_support::dump::{Dump, Line};
use guest_support::gpu::{code, context_of, open, Power};
use guest_support::hang::GpuHang;
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, power, Client, Code, Start};
use guest_support::truth::{assert_blocked_as, behaviours};
use guest_support::{module, shell, wait_until, PATIENCE};
use std::{fs, process};

/// Checks that a new hang is shown, and can be ended.
#[track_caller]
fn assert_works() {
    let (client, context) = open();
    let hang = GpuHang::new(&client);
    for power in Power::ALL {
        hang.assert_shown(context, power);
    }
    hang.release(&client);
}

fn wait_for_no_context() {
    wait_until("all contexts to go", || Context::all().is_empty());
}

fn unload_panthor() {
    wait_until("Panthor to unload", || {
        shell("rmmod panthor; grep -c '^panthor ' /proc/modules; true") == "0\n"
    });
}

#[test]
fn loaded_into_a_hang_it_shows_that_and_wakes_nothing() {
    module::unload();
    let client = Client::open();
    let hang = GpuHang::new(&client);
    power::wait_until_asleep();
    let before = model::counters();
    module::load("");
    hang.assert_shown(context_of(process::id()), Power::Asleep);
    module::reload("");
    assert_eq!(model::counters(), before);
    hang.release(&client);
}

#[test]
fn panthor_is_loaded_after_us_and_unloaded_before() {
    module::unload();
    unload_panthor();
    module::load("");
    for _ in 0..2 {
        assert!(debugfs::read("report").contains("source=none"));
        let mut log = KernelLog::from_now();
        shell("modprobe panthor");
        log.wait_for("mali_csf_sync: GPU 10000000.gpu");
        assert_works();
        unload_panthor();
        wait_for_no_context();
    }
    shell("modprobe panthor");
}

#[test]
fn panthor_is_bound_after_us() {
    module::unload();
    power::unbind();
    module::load("");
    power::bind();
    assert_works();
}

#[test]
fn panthor_is_unbound_and_bound_again() {
    for awake in [false, true] {
        assert_works();
        let _awake = awake.then(power::keep_awake);
        power::unbind();
        wait_for_no_context();
        assert!(debugfs::read("report").contains("source=none"));
        power::bind();
    }
    assert_works();
}

#[test]
fn hang_is_shown_after_a_reset_before_or_after_loading() {
    let (client, context) = open();
    let hang = GpuHang::new(&client);
    model::force_reset();
    for power in Power::ALL {
        hang.assert_shown(context, power);
    }
    module::unload();
    model::force_reset();
    module::load("");
    for power in Power::ALL {
        hang.assert_shown(context_of(process::id()), power);
    }
    hang.release(&client);
}

#[test]
fn registers_only_gives_the_same_operations_under_pid_0() {
    for behaviour in behaviours() {
        println!("{behaviour:?}");
        let _behaviour = model::behave(behaviour);
        module::refresh();
        let (client, context) = open();
        let _awake = power::keep_awake();
        let (_other, group) = (GpuHang::new(&client), client.group(2));
        let [first, gate, object] = client.objects(Bits64);
        // Jobs that finish behind a lagging EXTRACT.
        group.start(1, code().wait_above(&first, 0));
        group.start(1, code().add_now(&object, 1));
        group
            .submit(
                1,
                code()
                    .add_now(&object, 2)
                    .wait_above(&gate, 0)
                    .add_now(&object, 3),
            )
            .unwrap();
        group.start(1, code().set_now(&object, 4));
        model::wait_for_group("four jobs", |group| {
            group.queues.last().unwrap().insert == 512
        });
        first.set(1);

        Power::Awake.during(model::wait_until_blocked_on(gate.address()).id, |state| {
            let by_records = Dump::read(context).queue(group.handle(), 1);
            assert_blocked_as(&by_records, &state, 1);
            module::reload("registers_only=1");
            let anonymous = context_of(0);
            assert_eq!(Context::all(), [anonymous]);

            let (context, group) = (anonymous.id, state.slot.unwrap().into());
            let renamed = by_records.into_iter().map(|line| Line {
                context,
                group,
                ..line
            });
            assert_eq!(
                Dump::read(anonymous).queue(group, 1),
                Vec::from_iter(renamed)
            );
            assert!(anonymous
                .why()
                .contains("Only the GPU's registers are read"));
        });
    }
}

#[test]
fn registers_only_leaves_a_sleeping_gpu_alone_and_says_so() {
    module::reload("registers_only=1");
    let client = Client::open();
    let _hang = GpuHang::new(&client);
    power::wait_until_asleep();
    let (context, before) = (context_of(0), model::counters());
    assert_eq!(context.csf_sync(), "");
    assert!(context.why().contains("powered down"), "{}", context.why());
    assert_eq!(model::counters(), before);
}

#[test]
fn another_build_of_panthor_is_read_through_the_registers() {
    let mut image = fs::read(shell("echo -n /lib/modules/*/panthor.ko")).unwrap();
    let mark = image.windows(8).position(|bytes| bytes == b"intree=Y");
    image[mark.unwrap()] = b'x';
    fs::write("/tmp/panthor.ko", image).unwrap();
    unload_panthor();
    let mut log = KernelLog::from_now();
    shell("insmod /tmp/panthor.ko");
    log.wait_for("the registers alone: built for another Panthor");

    let hang = GpuHang::new(&Client::open());
    Power::Awake.during(hang.id, |state| {
        assert_blocked_as(&Dump::read(context_of(0)).lines(), &state, 0);
    });
    drop(hang);
    unload_panthor();
    shell("modprobe panthor");
    assert_works();
}

#[test]
fn instruction_set_is_chosen_by_gpu_id() {
    for architecture in [11, 12, 13, 10] {
        model::set_architecture(architecture);
        let (client, context) = open();
        let (hang, [object]) = (GpuHang::new(&client), client.objects(Bits32));
        // This adds 4 before architecture 13, and from then on shifts left by 4.
        let mut job = code();
        job.move64(0, object.address())
            .move32(2, 1)
            .with_immediate(Bits32, 1, 2, 2, 4);
        let job = hang
            .group
            .submit(0, job.sync_set(Bits32, 0, 2, gpu_stream::Defer::No));

        let shown = Dump::read(context).lines()[3].argument;
        hang.release(&client);
        job.unwrap().wait(PATIENCE).unwrap();
        assert_eq!(object.get(), if architecture == 13 { 16 } else { 5 });
        assert_eq!(shown, Some(object.get()), "architecture {architecture}");
    }
}

#[test]
fn unknown_architecture_is_refused_by_name() {
    module::unload();
    let client = Client::open();
    let hang = GpuHang::new(&client);
    let mut log = KernelLog::from_now();
    Power::Awake.during(hang.id, |_| {
        let _behaviour = model::amend(|behaviour| behaviour.architecture = 15);
        module::load("registers_only=1");
        log.wait_for("architecture 15 is not known");
        let context = context_of(0);
        assert_holds(&context.why(), &["architecture 15"]);
        assert_eq!(context.csf_sync(), "");
    });
}
