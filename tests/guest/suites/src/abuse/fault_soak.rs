// SPDX-License-Identifier: GPL-2.0

//! Faults and resets, raced against binds, readers, closing clients and the module's unloading.

use super::readers::Readers;
use super::setting;
use gpu_stream::{Access, Assembler, Deed, Exception, RunKind};
use guest_support::kmsg::KernelLog;
use guest_support::model::{self, power, Client, FaultEvents, FaultOrder, Mishap};
use guest_support::{module, PATIENCE};
use panthor_client::{Caching, Group};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Mutex, RwLock};
use std::time::Duration;
use std::{io, panic, thread};

/// No other client has a queue of this index.
const INNOCENT_QUEUE: u32 = 3;

fn pause(most_ms: u64) {
    thread::sleep(Duration::from_micros(fastrand::u64(..most_ms * 1000)));
}

/// Panthor sizes a group's suspend buffer by a word of the firmware's, which is 0 during a reset.
fn group(client: &Client, queues: u32) -> Option<Group> {
    match Group::new(&client.vm, queues) {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => None,
        outcome => Some(outcome.unwrap()),
    }
}

/// Makes one mistake, and goes at any moment from before the fault until after the report.
fn fault() {
    let client = Client::open();
    let buffer = client.vm.buffer(8192, Caching::Cached).unwrap();
    let address = buffer.address();
    buffer.set_label(c"doomed").unwrap();
    let mut code = Assembler::new();
    match fastrand::u8(..5) {
        0 => code.move64(2, address).load(0, 1, 2, 0),
        1 => code
            .next_work(Deed::Access(Access::Write, 0), address)
            .run(10, RunKind::Dispatch),
        2 => code.call_buffer(address, 64),
        3 => code.fatal(Exception::new(Exception::ENDPOINT, 0)),
        _ => code.fault(Exception::new(0x58, 0)),
    };
    let groups: Vec<_> = (0..fastrand::u8(1..3))
        .filter_map(|_| group(&client, 2))
        .collect();
    client.vm.unmap_part(&buffer, 0..4096).unwrap();
    // The first may have ended the address space, or a reset the group.
    let jobs: Vec<_> = groups
        .iter()
        .flat_map(|group| group.submit(fastrand::u32(..2), &code))
        .collect();
    // This holds the lock under which the probe would look the address up.
    let _ = client.vm.unmap_part(&buffer, 4096..8192);
    if fastrand::bool() {
        for job in jobs {
            let outcome = job.wait(PATIENCE);
            assert!(outcome.is_ok() || outcome.is_err_and(|error| error.raw_os_error().is_some()));
        }
    }
    if fastrand::bool() {
        pause(30);
    }
}

/// Runs a healthy job, which only a reset may fail.
fn work() {
    let (client, mut code) = (Client::open(), Assembler::new());
    code.next_work(Deed::TakeTime(50), 0)
        .run(10, RunKind::Dispatch);
    let Some(group) = group(&client, INNOCENT_QUEUE + 1) else {
        return;
    };
    if let Ok(job) = group.submit(INNOCENT_QUEUE, &code) {
        let _ = job.wait(PATIENCE);
    }
}

fn reset() {
    pause(3000);
    match fastrand::u8(..3) {
        // It may not have come back from the last one.
        0 => _ = model::try_strike(Mishap::Crash(1)),
        _ => model::force_reset(),
    }
}

#[test]
fn faults_and_resets_race_with_everything() {
    let (faults, seed) = (setting("SOAK_FAULTS", 40), setting("SOAK_SEED", 1));
    let _awake = power::keep_awake();
    let (done, made) = (AtomicBool::new(false), AtomicU32::new(0));
    // Readers have files open, which would keep the module loaded for ever.
    let (loaded, log) = (RwLock::new(()), Mutex::new(KernelLog::from_now()));
    let repeat = |index: u64, step: &(dyn Fn() + Sync)| {
        fastrand::seed(seed + index);
        let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| {
            while !done.load(Relaxed) {
                step();
            }
        }));
        done.store(true, Relaxed);
        outcome.unwrap();
    };
    let faulting = || {
        fault();
        log.lock().unwrap().text();
        if u64::from(made.fetch_add(1, Relaxed)) >= faults {
            done.store(true, Relaxed);
        }
    };
    let reorder = || {
        let events = [
            FaultEvents::Culprit,
            FaultEvents::Bystander,
            FaultEvents::None,
        ];
        let orders = [
            FaultOrder::Together,
            FaultOrder::StreamFirst,
            FaultOrder::MmuFirst,
        ];
        let _order = model::amend(|behaviour| {
            behaviour.fault_events = events[fastrand::usize(..3)];
            behaviour.fault_order = orders[fastrand::usize(..3)];
        });
        pause(1000);
    };
    let read = || {
        let _loaded = loaded.read().unwrap();
        Readers::beside(|_| pause(1000));
    };
    let reload = || {
        pause(4000);
        let _unused = loaded.write().unwrap();
        module::reload("");
    };
    let steps: [&(dyn Fn() + Sync); 7] = [
        &faulting, &faulting, &work, &reset, &reorder, &read, &reload,
    ];
    thread::scope(|scope| {
        for (index, step) in (0..).zip(steps) {
            scope.spawn(move || repeat(index, step));
        }
    });

    // Lets Panthor find a firmware that has only just crashed.
    work();
    let mut log = log.into_inner().unwrap();
    let text = log.text();
    let count = |part: &str| text.matches(part).count();
    let causes =
        ["page-fault", "stream-fault", "firmware"].map(|cause| count(&format!("cause:{cause} ")));
    println!("{faults} faults; reports of page faults, stream faults and firmware: {causes:?}");
    assert!(!causes.contains(&0), "{causes:?}");
    let blames_innocent = |line: &&str| {
        (line.contains("root:") || line.contains("peer:"))
            && line.contains(&format!("-{INNOCENT_QUEUE} of "))
    };
    assert_eq!(text.lines().find(blames_innocent), None);
}
