// SPDX-License-Identifier: GPL-2.0

//! Puts a fence signal behind a CQS wait that nothing meets, prints its pid, and stays until killed.

use guest_support::kbase::Context;
use std::{io, process, thread};

fn hang() -> io::Result<std::convert::Infallible> {
    let context = Context::new()?;
    let memory = context.event_memory(1)?;
    let queue = context.queue()?;
    queue.cqs_wait(memory.object32(0), 0)?;
    let _fence = queue.fence_signal()?;
    println!("{}", process::id());
    loop {
        thread::park();
    }
}

fn main() -> process::ExitCode {
    let Err(error) = hang();
    eprintln!("kcpu-hang: /dev/mali0: {error}");
    process::ExitCode::FAILURE
}
