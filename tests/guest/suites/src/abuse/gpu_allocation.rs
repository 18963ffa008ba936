// SPDX-License-Identifier: GPL-2.0

//! Each allocation failing in turn while a GPU queue is read, or a buffer imported.

use super::injection::{fail_each_allocation, this_thread};
use gpu_stream::{Assembler, Defer, Width};
use guest_support::hang::GpuHang;
use guest_support::kbase::{abi, Context, EventMemory, Status};
use guest_support::model::{power, Client, Code, Start};
use guest_support::sharing::sync_probes;
use guest_support::{debugfs, module, wait_for, wait_until, PATIENCE};
use panthor_client::CpuCaching;
use std::fs;

#[test]
fn a_gpu_queue_is_shown_or_its_loss_is_marked() {
    for parameters in ["", "registers_only=1"] {
        module::start_with(parameters);
        let (client, _awake) = (Client::open(), power::keep_awake());
        let [object, source] = client.objects(Width::Bits64);
        let mut tail = Assembler::new();
        // A trace that rests on a load is not kept, so each read makes it anew. With a kept trace only
        // one allocation could give a cut, and the kernel's own allocations may shift the count past it.
        tail.move64(0, source.address()).load(2, 0b11, 0, 0);
        tail.wait_slots(1).move64(0, object.address());
        tail.sync_set(Width::Bits64, 0, 2, Defer::No);
        for value in 1..=8 {
            tail.set_now(&object, value);
        }

        let (mut hang, mut refusals, mut cuts) = (None::<GpuHang>, 0, 0);
        fail_each_allocation(this_thread, |injector| {
            // A new one, before Panthor's timeout ends it.
            if injector.nth() % 16 == 1 {
                hang = None;
            }
            let hang = hang.get_or_insert_with(|| GpuHang::before(&client, &[tail.clone()]));
            let context = wait_for("the hang to show", || {
                let context = *debugfs::Context::all().last()?;
                context
                    .csf_sync()
                    .contains(&hang.needle())
                    .then_some(context)
            });
            for (file, signs) in [
                (
                    "csf_sync",
                    &[&*hang.needle(), " truncated:out-of-memory"][..],
                ),
                ("csf_sync_why", &["verdict:"]),
            ] {
                let path = debugfs::path(&context.file(file));
                match injector.during_retries(|| fs::read_to_string(&path)) {
                    Ok(text) => {
                        assert!(signs.iter().any(|s| text.contains(s)), "{file}: {text}");
                        cuts += u32::from(text.contains(" truncated:out-of-memory"));
                    }
                    Err(error) => {
                        assert_eq!(error.raw_os_error(), Some(libc::ENOMEM), "{file}");
                        refusals += 1;
                    }
                }
            }
        });
        assert!(refusals != 0 && cuts != 0, "{refusals}, {cuts}");
    }
}

#[test]
fn an_import_is_whole_or_leaves_nothing() {
    let (mut refused_imports, mut refused_maps) = (0, 0);
    fail_each_allocation(this_thread, |injector| {
        // So that the probes are placed anew.
        wait_until("the probes to go", || sync_probes().is_empty());
        let (client, context) = (Client::open(), Context::new().unwrap());
        let buffer = (client.vm.exportable_buffer(1, CpuCaching::WriteCombined)).unwrap();
        let dma_buf = buffer.export().unwrap();
        let first_cookie = context.allocate(1, abi::EVENT_MEMORY).unwrap();
        context.free(first_cookie).unwrap();
        let expect_enomem = |error: std::io::Error, count: &mut u32| {
            assert_eq!(error.raw_os_error(), Some(libc::ENOMEM));
            *count += 1;
        };

        let imported = injector.during(|| context.import(&dma_buf));
        let imported = imported.unwrap_or_else(|error| {
            expect_enomem(error, &mut refused_imports);
            context.import(&dma_buf).unwrap()
        });
        assert_eq!(imported.cookie, first_cookie);
        let map = || EventMemory::map(&context, imported.cookie, 1);
        let memory = injector.during(map).unwrap_or_else(|error| {
            expect_enomem(error, &mut refused_maps);
            map().unwrap()
        });

        let (group, queue) = (client.group(1), context.queue().unwrap());
        queue.cqs_wait(memory.object32(0), 0).unwrap();
        let fence = queue.fence_signal().unwrap();
        let mut code = Assembler::new();
        code.set_now(&buffer.object(0, Width::Bits32), 1);
        group.start(0, &code);
        assert_eq!(fence.wait(PATIENCE), Status::Signalled);
    });
    assert!(
        refused_imports >= 3 && refused_maps >= 2,
        "{refused_imports}, {refused_maps}"
    );
}
