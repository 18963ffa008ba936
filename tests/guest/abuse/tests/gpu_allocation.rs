// SPDX-License-Identifier: GPL-2.0

//! Each allocation failing in turn while a GPU queue is read.

use abuse_tests::faults::{fail_each_allocation, this_thread};
use abuse_tests::gpu::GpuHang;
use gpu_stream::{Assembler, Width};
use guest_model::{power, Client, Code};
use guest_support::{debugfs, module, wait_for};
use std::fs;

#[test]
fn a_gpu_queue_is_shown_or_its_loss_is_marked() {
    for parameters in ["", "registers_only=1"] {
        module::reload(parameters);
        let (client, _awake) = (Client::open(), power::keep_awake());
        let [object] = client.objects(Width::Bits64);
        let mut tail = Assembler::new();
        tail.set_now(&object, 1);

        let (mut hang, mut refusals, mut cuts) = (None::<GpuHang>, 0, 0);
        fail_each_allocation(this_thread, |injector| {
            // A new one, before Panthor's timeout ends it.
            if injector.nth() % 16 == 1 {
                hang = None;
            }
            let hang = hang.get_or_insert_with(|| GpuHang::start(&client, &[tail.clone()]));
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
