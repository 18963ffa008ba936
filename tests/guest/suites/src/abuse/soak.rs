// SPDX-License-Identifier: GPL-2.0

//! Processes that race each other and themselves, and are killed while they do.
//!
//! `SOAK_OPERATIONS` and `SOAK_SEED` change the run. The seed fixes each thread's calls, but not
//! how they interleave.

use super::ledger::Ledger;
use super::setting;
use fastrand::Rng;
use guest_support::{debugfs, module, wait_until};
use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

const PROCESSES: usize = 2;
const OPERATIONS_PER_CLIENT: u64 = 3000;

#[derive(Debug, Default)]
struct Totals {
    operations: AtomicU64,
    clients_killed: AtomicU64,
    imports: AtomicU64,
    seen_signalled: AtomicU64,
    seen_cancelled: AtomicU64,
    seen_timed_out: AtomicU64,
}

/// Runs a client to its end, or kills it after `lifetime` operations.
fn run_client(seed: u64, mut lifetime: Option<u64>, totals: &Totals) {
    let mut client = Command::new("soak-client")
        .args([seed, OPERATIONS_PER_CLIENT].map(|number| number.to_string()))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut output, mut letter, mut done) = (client.stdout.take().unwrap(), [0], 0);
    while output.read(&mut letter).unwrap() != 0 {
        let (total, amount) = match letter {
            [b'.'] => (&totals.operations, 100),
            [b'I'] => (&totals.imports, 1),
            [b'S'] => (&totals.seen_signalled, 1),
            [b'C'] => (&totals.seen_cancelled, 1),
            [b'T'] => (&totals.seen_timed_out, 1),
            _ => panic!("the client wrote {letter:?}"),
        };
        let now = total.fetch_add(amount, Relaxed) + amount;
        if letter == [b'.'] && now % 10_000 == 0 {
            println!("{now} operations");
        }
        done += amount / 100 * 100;
        if lifetime.take_if(|lifetime| done >= *lifetime).is_some() {
            client.kill().unwrap();
        }
    }
    let status = client.wait().unwrap();
    let was_killed = status.signal() == Some(libc::SIGKILL);
    assert!(status.success() || was_killed, "client {seed}: {status}");
    totals.clients_killed.fetch_add(was_killed.into(), Relaxed);
}

#[test]
fn every_fence_signals_whatever_clients_do() {
    let (goal, seed) = (setting("SOAK_OPERATIONS", 10_000), setting("SOAK_SEED", 1));
    let (ledger, totals, mut rng) = (Ledger::open(), &Totals::default(), Rng::with_seed(seed));
    debugfs::set_timeout_ms(5);
    thread::scope(|scope| {
        for _ in 0..PROCESSES {
            let mut rng = rng.fork();
            scope.spawn(move || {
                let mut doomed = [true, true, false].into_iter().cycle();
                while totals.operations.load(Relaxed) < goal {
                    let lifetime = rng.u64(1..OPERATIONS_PER_CLIENT * 2 / 3);
                    let lifetime = doomed.next().unwrap().then_some(lifetime);
                    run_client(rng.u64(..), lifetime, totals);
                }
            });
        }
    });

    wait_until("all contexts to go", || debugfs::Context::all().is_empty());
    println!("seed {seed}: {} fences, {totals:?}", ledger.close());
    for must_have_happened in [
        &totals.clients_killed,
        &totals.imports,
        &totals.seen_signalled,
        &totals.seen_cancelled,
        &totals.seen_timed_out,
    ] {
        assert_ne!(must_have_happened.load(Relaxed), 0, "{totals:?}");
    }
    module::unload();
}
