// SPDX-License-Identifier: GPL-2.0

//! The cost of commands on sync objects.

use crate::{measure, Row};
use anyhow::{ensure, Result};
use guest_support::kbase;
use guest_support::kbase::abi::{ADD, GT};
use guest_support::kbase::Queue;
use guest_support::kcpu::Client;

pub(crate) fn enqueue() -> Result<Vec<Row>> {
    const UNKNOWN_CALL: u32 = 0x80f0;
    let client = Client::open();
    let (queue, [object]) = (client.queue(), client.objects());
    let wide = client.memory.object64(1);
    let signalled = queue.fence_signal()?;

    let rejected = measure::mean(|| {
        kbase::ioctl(&signalled, UNKNOWN_CALL, &mut ()).unwrap_err();
        Ok(())
    })?;
    let costs = [
        ("CQS_SET", measure::mean(|| queue.cqs_set(object))?),
        (
            "CQS_SET_OPERATION",
            measure::mean(|| queue.set(&[wide.operation(ADD, 1)]))?,
        ),
        (
            "CQS_WAIT, met",
            measure::mean(|| queue.cqs_wait(object, 0))?,
        ),
        (
            "CQS_WAIT_OPERATION, met",
            measure::mean(|| queue.wait(&[wide.operation(GT, 0)], 0))?,
        ),
        (
            "FENCE_WAIT, met",
            measure::mean(|| queue.fence_wait(&signalled))?,
        ),
    ];
    ensure!(object.value() == wide.value() && client.dump().is_empty());
    let row = |(command, cost)| Row::new(format!("Enqueue of {command}"), cost, rejected, 3.0);
    Ok(costs.map(row).into())
}

/// Returns the cost of one queue blocking and another waking it, while `others` wait.
fn block_and_wake(others: usize) -> Result<f64> {
    let client = Client::open();
    let (setter, waiter) = (client.queue(), client.queue());
    let object = client.memory.object32(128);
    let slots = (0..256).filter(|&slot| slot != 128).take(others);
    let block = |slot| client.blocked_queue(client.memory.object32(slot));
    let _others: Vec<Queue> = slots.map(block).collect();

    let cost = measure::mean(|| {
        waiter.cqs_wait(object, object.value() as u32)?;
        setter.cqs_set(object)
    })?;
    ensure!(client.dump().len() == others);
    Ok(cost)
}

pub(crate) fn wake() -> Result<Vec<Row>> {
    // The two at work and these are all the queues that a context can have.
    let (crowded, alone) = (block_and_wake(254)?, block_and_wake(0)?);
    Ok(vec![Row::new(
        "Waking one queue while 254 others wait",
        crowded,
        alone,
        2.0,
    )])
}
