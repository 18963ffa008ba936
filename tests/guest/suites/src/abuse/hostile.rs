// SPDX-License-Identifier: GPL-2.0

//! Streams that are made to trap the walk. Each stands behind a wait, so the GPU never runs it.

use super::readers::Readers;
use gpu_stream::{Assembler, Condition, Defer, Width};
use guest_support::hang::GpuHang;
use guest_support::model::{Client, Code, Start};
use guest_support::{debugfs, wait_for, wait_until, PATIENCE};
use panthor_client::Caching;
use std::thread;
use std::time::{Duration, Instant};

/// An endless stream is cut long before a queue's limit of 262,144 operations.
const MOST_LINES: usize = 1 << 15;
const UNMAPPED: u64 = 0x7000_0000_0000;
/// A register that the streams use as they please.
const SCRATCH: u8 = 10;

fn stream(build: impl FnOnce(&mut Assembler) -> &mut Assembler) -> Assembler {
    let mut code = Assembler::new();
    build(&mut code);
    code
}

fn endless_loop() -> Assembler {
    stream(|code| {
        code.add(Width::Bits32, SCRATCH, SCRATCH, 1)
            .branch(Condition::Always, 0, -2)
    })
}

/// Gives [`SCRATCH`] a value that the walk cannot know.
fn forget(code: &mut Assembler) -> &mut Assembler {
    code.move64(Assembler::ADDRESS, UNMAPPED)
        .load(SCRATCH, 1, Assembler::ADDRESS, 0)
        .wait_slots(0xff)
}

/// Returns the dump that has the wait of `hang`.
fn dump_of(hang: &GpuHang) -> String {
    wait_for("the hang to show", || {
        let context = *debugfs::Context::of(std::process::id()).last()?;
        let dump = std::fs::read_to_string(debugfs::path(&context.file("csf_sync"))).ok()?;
        dump.contains(&hang.needle()).then_some(dump)
    })
}

/// Checks that the dump of `tail` keeps the wait before it, and ends in a cut for one of `reasons`.
#[track_caller]
fn expect_cut(client: &Client, tail: Assembler, reasons: &[&str]) {
    let hang = GpuHang::before(client, &[tail]);
    let dump = dump_of(&hang);
    let last = dump.lines().last().unwrap();
    let reason = last.split_once(" truncated:").map(|(_, reason)| reason);
    assert!(reason.is_some_and(|r| reasons.contains(&r)), "{last}");
    assert!(dump.lines().count() <= MOST_LINES);
    // The stream might have held the writer.
    let report = debugfs::read("report");
    assert!(!report.contains("verdict:self-deadlock"), "{report}");
}

#[test]
fn an_endless_loop() {
    expect_cut(&Client::open(), endless_loop(), &["step-limit"]);
}

#[test]
fn an_endless_loop_of_operations() {
    let client = Client::open();
    let [object] = client.objects(Width::Bits64);
    let mut code = stream(|code| code.add_now(&object, 1));
    code.branch(Condition::Always, 0, -1 - code.words().len() as i16);
    expect_cut(&client, code, &["step-limit"]);
}

#[test]
fn a_buffer_that_calls_or_jumps_to_itself() {
    type Transfer = fn(&mut Assembler, u64, u32) -> &mut Assembler;
    let client = Client::open();
    for (transfer, reason) in [
        (Assembler::call_buffer as Transfer, "call-depth"),
        (Assembler::jump_to_buffer, "step-limit"),
    ] {
        let buffer = client.vm.buffer(4096, Caching::Uncached).unwrap();
        let code = stream(|code| transfer(code, buffer.address(), 64));
        buffer.write(0, code.words());
        expect_cut(&client, code, &[reason]);
    }
}

#[test]
fn calls_that_multiply() {
    let client = Client::open();
    let mut code = stream(|code| code.move32(SCRATCH, 0));
    for _ in 0..6 {
        let (address, size) = (client.vm.upload(&code).unwrap(), code.size());
        code = Assembler::new();
        (0..32).for_each(|_| _ = code.call_buffer(address, size));
    }
    expect_cut(&client, code, &["step-limit"]);
}

#[test]
fn branches_that_double_the_paths() {
    let client = Client::open();
    let [object] = client.objects(Width::Bits32);
    let add = stream(|code| code.add_to_object(Width::Bits32, object.address(), 1, Defer::No));
    let mut code = Assembler::new();
    for _ in 0..5000 {
        let skip = add.words().len() as i16;
        forget(&mut code)
            .branch(Condition::Equal, SCRATCH, skip)
            .append(&add);
    }
    let dump = dump_of(&GpuHang::before(&client, &[code]));
    assert_eq!(dump.matches(" path:conditional").count(), 5000);
    assert!(!dump.contains("truncated"));
}

#[test]
fn branches_that_never_meet() {
    let mut code = Assembler::new();
    for _ in 0..100 {
        forget(&mut code).branch(Condition::Equal, SCRATCH, 1000);
    }
    (0..1000).for_each(|_| _ = code.word(0));
    expect_cut(&Client::open(), code, &["branch-limit"]);
}

#[test]
fn a_huge_length() {
    let client = Client::open();
    let nops = client.vm.buffer(4 << 20, Caching::Uncached).unwrap();
    let code = stream(|code| code.call_buffer(nops.address(), u32::MAX - 7));
    expect_cut(&client, code, &["unreadable"]);
}

#[test]
fn unmapped_unaligned_and_unknown_buffers() {
    let client = Client::open();
    let page = client.vm.buffer(4096, Caching::Uncached).unwrap().address();
    for (address, size, reasons) in [
        (UNMAPPED, 64, &["unreadable"][..]),
        (page, 8192, &["unreadable"]),
        (u64::MAX - 7, 64, &["unreadable", "malformed"]),
        (page + 3, 64, &["malformed"]),
        (page, 13, &["malformed"]),
    ] {
        let code = stream(|code| code.call_buffer(address, size));
        expect_cut(&client, code, reasons);
    }
    let unknown = stream(|code| forget(code).call(SCRATCH, SCRATCH));
    expect_cut(&client, unknown, &["unknown-target"]);
}

#[test]
fn unmapped_and_unaligned_objects_have_no_value() {
    let client = Client::open();
    let page = client.vm.buffer(4096, Caching::Uncached).unwrap().address();
    let (objects, mut code) = ([UNMAPPED, page + 4095, u64::MAX], Assembler::new());
    for object in objects {
        code.set_object(Width::Bits64, object, 1, Defer::No);
    }
    let _hang = GpuHang::before(&client, &[code]);
    let report = debugfs::read("report");
    for object in objects {
        let line = format!("obj:{object:#018x} live_value:(unavailable)");
        assert!(report.contains(&line), "{report}");
    }
}

/// The guest's clock counts instructions, so the host's load does not stretch a walk.
#[test]
fn other_clients_go_on_while_the_worst_is_read() {
    /// Well below the 5 s after which Panthor would end the bystander's group.
    const LONGEST_DELAY: Duration = Duration::from_secs(2);

    let (attacker, bystander) = (Client::open(), Client::open());
    let tails = [(); 8].map(|()| endless_loop());
    let _hangs = [(); 2].map(|()| GpuHang::before(&attacker, &tails));
    let (group, [counter]) = (bystander.group(1), bystander.objects(Width::Bits32));
    let job = stream(|code| code.add_now(&counter, 1));

    let lines = Readers::beside(|readers| {
        wait_until("a read to end", || {
            let start = Instant::now();
            group.run(0, &job);
            assert!(start.elapsed() < LONGEST_DELAY, "{:?}", start.elapsed());
            readers.have_seen_a_queue()
        });
    });
    assert!(counter.get() > 1, "one job waited for a whole read");
    assert!(lines >= 16, "{lines}");
}

/// Has `end` take a long job away while its buffer is read, later in each round, and then reuses the
/// buffer as a program may. What `end` returns lives until the read is over.
fn race_a_read(end: impl Fn(&Client, GpuHang) -> Option<GpuHang>) {
    const SIZE: u64 = 2 << 20;
    const ROUNDS: u32 = 8;

    let client = Client::open();
    let [reused, skipped] = client.objects(Width::Bits32);
    let buffer = client.vm.buffer(SIZE, Caching::Uncached).unwrap();
    // The GPU skips the call, which the walk cannot know.
    let tail = stream(|code| {
        let call = stream(|code| code.call_buffer(buffer.address(), SIZE as u32));
        (code.move64(Assembler::ADDRESS, skipped.address()))
            .load(SCRATCH, 1, Assembler::ADDRESS, 0)
            .wait_slots(0xff)
            .branch(Condition::Equal, SCRATCH, call.words().len() as i16)
            .append(&call)
    });
    let set = stream(|code| code.set_now(&reused, 1));
    let write_at_end = |words: &[u64]| buffer.write(SIZE - u64::from(set.size()), words);

    let first = GpuHang::before(&client, &[tail.clone()]);
    let start = Instant::now();
    dump_of(&first);
    let whole_read = start.elapsed();
    drop(first);

    let mut overlaps = 0;
    for round in 0..ROUNDS {
        write_at_end(&vec![0; set.words().len()]);
        let hang = GpuHang::before(&client, &[tail.clone()]);
        let report = thread::scope(|scope| {
            let reader = scope.spawn(|| debugfs::read("report"));
            thread::sleep(whole_read * round / ROUNDS);
            let _idle_group = end(&client, hang);
            write_at_end(set.words());
            overlaps += u32::from(!reader.is_finished());
            reader.join().unwrap()
        });
        let is_mixed = report.contains(&format!("obj:{:#018x}", reused.address()));
        assert!(!is_mixed && !report.contains("truncated"), "{report}");
        assert!(!report.contains("verdict:satisfied"), "{report}");
    }
    assert!(overlaps > 0, "no read was under way when its job went");
}

#[test]
fn a_job_that_finishes_during_a_read_shows_nothing_of_its_reused_buffer() {
    race_a_read(|client, hang| {
        let last = stream(|code| code.word(0));
        let last = hang.group.start(0, &last);
        client.signal(&hang.gate, 1);
        last.wait(PATIENCE).unwrap();
        Some(hang)
    });
}

#[test]
fn nor_does_a_group_that_is_destroyed() {
    race_a_read(|_, _| None);
}
