// SPDX-License-Identifier: GPL-2.0

//! An import and everything around it end in any order.

use super::{block, open};
use guest_support::kbase::{Context, EventMemory, Status};
use guest_support::kcpu::in_child;
use guest_support::model::{power, Client};
use guest_support::sharing::sync_probes;
use guest_support::{module, shell, wait_until, PATIENCE};
use panthor_client::CpuCaching::WriteCombined;
use std::{fs, mem};

/// Each open DRM file and each dma-buf holds Panthor's module.
#[track_caller]
fn wait_until_panthor_is_unused() {
    wait_until("all buffers to be released", || {
        fs::read_to_string("/sys/module/panthor/refcnt").unwrap() == "0\n"
    });
}

#[track_caller]
fn assert_works(context: &Context, memory: &EventMemory) {
    let (waiter, object) = (context.queue().unwrap(), memory.object32(1));
    let (fence, before) = (block(&waiter, object), object.value());
    context.queue().unwrap().cqs_set(object).unwrap();
    assert_eq!(
        (fence.status(), object.value()),
        (Status::Signalled, before + 1)
    );
}

#[test]
fn the_parts_close_in_every_order() {
    for mut order in 0..24 {
        let (client, context) = (Client::open(), Context::new().unwrap());
        let buffer = client.vm.exportable_buffer(1, WriteCombined).unwrap();
        let file = buffer.export().unwrap();
        let memory = context.imported_memory(&file).unwrap();
        let _never_mapped = context.import(&file).unwrap();
        let queue = context.queue().unwrap();
        let fence = block(&queue, memory.object32(0));
        queue.leave();

        let (mut file, mut drm) = (Some(file), Some((buffer, client)));
        let (mut memory, mut context) = (Some(memory), Some(context));
        let mut parts = vec![0, 1, 2, 3];
        for left in (1..=parts.len()).rev() {
            match parts.remove(order % left) {
                0 => drop(file.take()),
                1 => drop(drm.take()),
                2 => drop(memory.take()),
                _ => drop(context.take()),
            }
            order /= left;
            if let (Some(context), Some(memory)) = (&context, &memory) {
                assert_works(context, memory);
            }
            // The mapping keeps the context open, and its end is that of the wait.
            assert_eq!(fence.status() == Status::Pending, memory.is_some());
        }
        wait_until_panthor_is_unused();
    }
}

#[test]
fn a_process_that_ends_releases_its_imports() {
    let buffer = Client::open()
        .vm
        .exportable_buffer(1, WriteCombined)
        .unwrap();
    in_child(|| {
        let context = Context::new().unwrap();
        let memory = context.imported_memory(buffer.export().unwrap()).unwrap();
        let queue = context.queue().unwrap();
        mem::forget(block(&queue, memory.object32(0)));
        queue.cqs_set(memory.object32(1)).unwrap();
        // The child ends with everything open.
        mem::forget((queue, memory, context));
    });
    wait_until("the drained set to reach the buffer", || {
        buffer.read(16) == 1
    });
    drop(buffer);
    wait_until_panthor_is_unused();
}

#[test]
fn an_import_outlives_the_driver() {
    let (client, context, shared) = open(WriteCombined);
    let (memory, queue) = (shared.memory, context.queue().unwrap());
    let fence = block(&queue, memory.object32(0));
    drop((shared.buffer, client));
    power::unbind();
    assert_eq!(shell("rmmod panthor || echo refused"), "refused\n");
    assert_works(&context, &memory);
    memory.object32(0).store(1);
    assert_eq!(fence.wait(PATIENCE), Status::Signalled);
    drop((queue, memory, context));

    // The probes outlast the import by a moment, but die with Panthor.
    wait_until_panthor_is_unused();
    shell("rmmod panthor && modprobe panthor");
    let _import = open(WriteCombined);
    let probes = sync_probes();
    assert!(
        probes.len() == 2 && !probes.concat().contains("GONE"),
        "{probes:?}"
    );
}

#[test]
fn the_probes_go_with_the_last_import_or_the_module() {
    let (_client, context, shared) = open(WriteCombined);
    assert_eq!(sync_probes().len(), 2);
    drop(shared);
    wait_until("the probes to go", || sync_probes().is_empty());
    drop(context);

    let (_client, context, shared) = open(WriteCombined);
    let queue = context.queue().unwrap();
    block(&queue, shared.for_kcpu(0));
    assert!(!module::try_unload());
    drop((queue, shared, context));
    module::unload();
    assert_eq!(sync_probes(), [""; 0]);
}
