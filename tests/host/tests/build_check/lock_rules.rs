// SPDX-License-Identifier: GPL-2.0

//! The check that the DRM scheduler changes an entity's queue only under its lock.

use crate::machine::output;
use std::fs;
use tempfile::TempDir;

const LOCK: &str = "\tspin_lock(&entity->lock);\n";
const UNLOCK: &str = "\tspin_unlock(&entity->lock);\n";
const PUSH: &str = "\tspsc_queue_push(&entity->job_queue, node);\n";
const POP: &str = "\tspsc_queue_pop(&entity->job_queue);\n";

/// Checks a scheduler that pops under the lock, and has one more function of these `lines`.
fn is_kept(lines: &[&str]) -> bool {
    let drm = TempDir::new().unwrap();
    let [panthor, scheduler] = ["panthor", "scheduler"].map(|it| drm.path().join(it));
    for directory in [&panthor, &scheduler] {
        fs::create_dir(directory).unwrap();
    }
    let function = |lines: &[&str]| format!("void f(void)\n{{\n{}}}\n", lines.concat());
    let source = function(&[LOCK, POP, UNLOCK]) + &function(lines);
    fs::write(scheduler.join("sched_entity.c"), source).unwrap();
    let script = "../../scripts/module.d/lock-rules";
    output(script, &[panthor.to_str().unwrap()]) == "kept"
}

fn branch(lines: &[&str]) -> String {
    format!("\tif (stopped) {{\n\t{}\t}}\n", lines.join("\t"))
}

#[test]
fn a_change_under_the_lock_keeps_the_rule() {
    assert!(is_kept(&[LOCK, "\n", PUSH, UNLOCK]));
    assert!(is_kept(&[LOCK, &branch(&[PUSH]), UNLOCK]));
    let early_exit = branch(&[UNLOCK, "\treturn;\n"]);
    assert!(is_kept(&[LOCK, &early_exit, PUSH, UNLOCK]));
}

#[test]
fn a_change_that_may_be_outside_it_does_not() {
    for lines in [
        &[PUSH, LOCK, UNLOCK][..],
        &[LOCK, UNLOCK, PUSH],
        &[LOCK, PUSH, UNLOCK, POP],
        &[&branch(&[LOCK, UNLOCK]), PUSH],
        &[&branch(&[LOCK]), PUSH],
        &[LOCK, &branch(&[UNLOCK]), PUSH],
        // The scheduler has changed too much to tell.
        &[],
    ] {
        assert!(!is_kept(lines), "{}", lines.concat());
    }
}
