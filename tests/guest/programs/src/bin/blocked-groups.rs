// SPDX-License-Identifier: GPL-2.0

//! Usage: blocked-groups COUNT
//!
//! Blocks COUNT groups, each on an object of its own with the process id as the reference. Prints
//! the handle and the address of each, and keeps them until its input ends.

use gpu_stream::{Assembler, Width};
use guest_support::model::{Client, Code};
use std::{env, io, process};

fn main() -> io::Result<()> {
    let count = env::args().nth(1).and_then(|count| count.parse().ok());
    let client = Client::open();
    let mut groups = Vec::new();
    for _ in 0..count.expect("usage: blocked-groups COUNT") {
        let (group, [gate]) = (client.group(1), client.objects(Width::Bits64));
        group.submit(0, Assembler::new().wait_above(&gate, process::id().into()))?;
        println!("{} {}", group.handle(), gate.address());
        groups.push(group);
    }
    io::read_to_string(io::stdin())?;
    Ok(())
}
