// SPDX-License-Identifier: GPL-2.0

//! Compares a prediction with what was then executed.

use super::gpu::{access, form, Gpu};
use csf_core::snapshot::Operation;
use csf_core::walk::Walked;
use gpu_stream::Stop;

/// Runs the group to its end, meeting the waits of `released` when nothing else will, and returns
/// what each queue has executed from now on.
pub(crate) fn finish(gpu: &mut Gpu, released: usize) -> Option<Vec<Vec<gpu_stream::Operation>>> {
    for queue in &mut gpu.queues {
        queue.stream.take_log();
    }
    while gpu.queues.iter().any(|queue| queue.stop != Stop::Empty) {
        gpu.release(released).then(|| gpu.run())?;
    }
    let logs = gpu.queues.iter_mut().map(|queue| {
        queue.stream.settle(&mut gpu.space.memory);
        let mut log = queue.stream.take_log();
        log.sort_by_key(|operation| operation.serial);
        log
    });
    Some(logs.collect())
}

pub(crate) fn describes(listed: &Operation, executed: &gpu_stream::Operation) -> bool {
    let listed = access(listed);
    (listed.op, listed.width) == form(executed)
        && listed.address.is_none_or(|known| known == executed.object)
        && listed.argument.is_none_or(|known| known == executed.value)
}

/// Returns whether each executed operation was listed, in order and with no wrong operand, and
/// whether each listed one ran unless it was marked as in doubt.
///
/// With `loops`, a run of conditional operations may be gone through any number of times.
pub(crate) fn agrees(walked: &Walked, executed: &[gpu_stream::Operation], loops: bool) -> bool {
    let listed = &*walked.operations;
    let may_not_run = |operation: &Operation| {
        let may_be_done = operation.started && !access(operation).op.is_wait();
        operation.conditional || may_be_done || !walked.position_known
    };
    let may_repeat = |operation: &Operation| operation.conditional || !walked.position_known;

    // Whether the operations so far can have led to just before each entry.
    let mut reached = vec![false; listed.len() + 1];
    reached[0] = true;
    let spread = |reached: &mut [bool]| {
        for (index, operation) in listed.iter().enumerate() {
            reached[index + 1] |= reached[index] && may_not_run(operation);
        }
        for (index, operation) in listed.iter().enumerate().rev() {
            reached[index] |= reached[index + 1] && loops && may_repeat(operation);
        }
    };
    for executed in executed {
        spread(&mut reached);
        let steps = listed
            .iter()
            .zip(&reached)
            .map(|(l, &here)| here && describes(l, executed));
        reached = [false].into_iter().chain(steps).collect();
    }
    spread(&mut reached);
    reached[listed.len()]
}

/// Returns whether `walked` is just what was executed, with nothing in doubt.
pub(crate) fn is_exact(walked: &Walked, executed: &[gpu_stream::Operation]) -> bool {
    let known = |operation: &Operation| {
        let listed = access(operation);
        !operation.conditional && listed.address.is_some() && listed.argument.is_some()
    };
    walked.position_known && walked.operations.iter().all(known) && agrees(walked, executed, false)
}
