// SPDX-License-Identifier: GPL-2.0

//! Holds a dump against what the model knows.

use crate::dump::Line;
use crate::model::{self, Behaviour, Extract, GroupState};
use gpu_stream::{Action, Condition, Operation};

/// The default behaviour, and two that between them take every freedom of what the GPU shows.
pub fn behaviours() -> [Behaviour; 3] {
    let default = Behaviour::default();
    [
        default,
        Behaviour {
            extract: Extract::PastCall,
            pointer_after_wait: true,
            ..default
        },
        Behaviour {
            extract: Extract::Lagging,
            scramble_vacated: true,
            ..default
        },
    ]
}

/// Whether all that `line` claims to know is true of `operation`.
fn describes(line: &Line, operation: &Operation) -> bool {
    let names = match operation.action {
        Action::Wait(Condition::Greater) => ("SYNC_WAIT", "gt"),
        Action::Wait(Condition::GreaterOrEqual) => ("SYNC_WAIT", "ge"),
        Action::Wait(_) => ("SYNC_WAIT", "le"),
        Action::Set => ("SYNC_SET", "set"),
        Action::Add => ("SYNC_ADD", "add"),
    };
    (line.cmd.as_str(), line.op.as_str()) == names
        && line.object.is_none_or(|object| object == operation.object)
        && line.argument.is_none_or(|value| value == operation.value)
}

/// Whether `lines` are the `operations` in order, with none extra but conditional ones.
fn predicts(lines: &[Line], operations: &[Operation]) -> bool {
    let Some((line, later)) = lines.split_first() else {
        return operations.is_empty();
    };
    let first = operations.split_first();
    first.is_some_and(|(first, rest)| describes(line, first) && predicts(later, rest))
        || (line.conditional && predicts(later, operations))
}

fn side_by_side(lines: &[Line], operations: &[Operation]) -> String {
    let lines = lines.iter().map(|line| format!("\n  {line:x?}"));
    let operations = operations.iter().map(|truth| format!("\n  {truth:x?}"));
    format!(
        "shown:{}\ntruth:{}",
        String::from_iter(lines),
        String::from_iter(operations)
    )
}

/// Checks that the started `lines` are the deferred operations and the blocking wait of queue
/// `index`, that they come first, that the wait is known in full, and that the slot is right.
#[track_caller]
pub fn assert_blocked_as(lines: &[Line], group: &GroupState, index: usize) {
    let queue = &group.queues[index];
    let started = [
        &queue.deferred[..],
        &[queue.wait().expect("a blocked queue")],
    ]
    .concat();
    let count = lines.iter().filter(|line| line.started).count();
    let is_right = predicts(&lines[..count], &started)
        && lines[..count].iter().all(|line| line.started)
        && lines[count - 1]
            .object
            .and(lines[count - 1].argument)
            .is_some()
        && lines.iter().all(|line| line.slot == group.slot);
    let both = side_by_side(lines, &started);
    assert!(is_right, "queue {index} on slot {:?}\n{both}", group.slot);
}

/// Checks that `lines`, read in the state `then`, are what queue `index` has executed since.
/// Returns those operations.
#[track_caller]
pub fn assert_predicted(lines: &[Line], then: &GroupState, index: usize) -> Vec<Operation> {
    let executed = model::finished_since(then, index);
    let both = side_by_side(lines, &executed);
    assert!(predicts(lines, &executed), "queue {index}\n{both}");
    executed
}
