// SPDX-License-Identifier: GPL-2.0

//! Readers that run while Panthor, or one of its clients, takes away what they read.
//!
//! Each runs with Panthor's records and with the registers alone. The GPU model fails the run if a
//! register is read while the GPU is off. `DRIVER_ROUNDS` repeats each case.

use super::readers::Readers;
use gpu_stream::{Assembler, Defer, Width};
use guest_support::hang::GpuHang;
use guest_support::model::{force_reset, power, Client};
use guest_support::{debugfs, module, shell, wait_for, wait_until};
use panthor_client::{Buffer, Caching};

/// Repeats `round` beside readers, who must get to see GPU queues.
fn with_readers(round: impl Fn(&Readers)) {
    let rounds = std::env::var("DRIVER_ROUNDS").map_or(1, |text| text.parse().unwrap());
    for parameters in ["", "registers_only=1"] {
        module::start_with(parameters);
        let lines = Readers::beside(|readers| (0..rounds).for_each(|_| round(readers)));
        assert_ne!(lines, 0, "{parameters}");
    }
}

/// Hangs a group and keeps it on a slot, until the readers have had a look.
fn show_a_hang(client: &Client, tail: Assembler, readers: &Readers) -> GpuHang {
    let _awake = power::keep_awake();
    // On a busy host, Panthor's timeout may end a group before it is seen.
    let hang = wait_for("the hang to show", || {
        let hang = GpuHang::before(client, &[tail.clone()]);
        let is_shown = |_| debugfs::read("report").contains(&hang.needle());
        (0..5).any(is_shown).then_some(hang)
    });
    readers.wait_for_a_round();
    hang
}

fn without_the_driver(readers: &Readers, take_away: fn(), give_back: fn()) {
    drop(show_a_hang(&Client::open(), Assembler::new(), readers));
    take_away();
    wait_until("no context", || debugfs::Context::all().is_empty());
    readers.wait_for_a_round();
    give_back();
}

#[test]
fn panthor_is_unbound() {
    with_readers(|readers| without_the_driver(readers, power::unbind, power::bind));
}

#[test]
fn panthor_and_the_scheduler_are_unloaded() {
    let unload = || {
        for name in ["panthor", "gpu_sched"] {
            wait_until(&format!("{name} to unload"), || {
                shell(&format!(
                    "rmmod {name}; test -e /sys/module/{name}; echo $?"
                )) == "1\n"
            });
        }
    };
    let load = || drop(shell("modprobe panthor"));
    with_readers(|readers| without_the_driver(readers, unload, load));
}

#[test]
fn the_gpu_is_reset() {
    with_readers(|readers| {
        let _hang = show_a_hang(&Client::open(), Assembler::new(), readers);
        (0..3).for_each(|_| force_reset());
    });
}

#[test]
fn the_gpu_is_suspended() {
    with_readers(|readers| {
        let client = Client::open();
        let _hang = show_a_hang(&client, Assembler::new(), readers);
        for _ in 0..3 {
            wait_until("the GPU to sleep", power::is_asleep);
            client.vm.device().wake().unwrap();
        }
    });
}

#[test]
fn a_client_destroys_its_groups_and_closes() {
    with_readers(|readers| {
        let client = Client::open();
        let shown = show_a_hang(&client, Assembler::new(), readers);
        let tails = [Assembler::new(), Assembler::new()];
        let others: Vec<_> = (0..3).map(|_| GpuHang::before(&client, &tails)).collect();
        drop((shown, others));
    });
}

/// Makes a buffer of code that updates an object in each of `objects`.
fn updates(client: &Client, objects: &[Buffer]) -> (Buffer, u32) {
    let mut code = Assembler::new();
    for object in objects.iter().cycle().take(200) {
        code.add_to_object(Width::Bits64, object.address(), 1, Defer::No);
    }
    let buffer = client.vm.buffer(code.size().into(), Caching::Uncached);
    let buffer = buffer.unwrap();
    buffer.write(0, code.words());
    (buffer, code.size())
}

#[test]
fn a_client_unmaps_its_buffers() {
    with_readers(|readers| {
        let client = Client::open();
        let page = |_| client.vm.buffer(4096, Caching::Uncached).unwrap();
        let mut buffers: Vec<_> = (0..4).map(page).collect();
        let mut tail = Assembler::new();
        for (code, size) in [(); 4].map(|()| updates(&client, &buffers)) {
            tail.call_buffer(code.address(), size);
            buffers.push(code);
        }
        let _awake = power::keep_awake();
        let _hang = show_a_hang(&client, tail, readers);
        for buffer in buffers {
            client.vm.unmap(buffer).unwrap();
        }
        readers.wait_for_a_round();
    });
}
