// SPDX-License-Identifier: GPL-2.0

//! A scripted GPU and driver, with the real observer on top.

mod driver;
mod machine;
mod mishaps;
mod world;

pub(crate) use machine::{Machine, Report};
pub(crate) use mishaps::{
    orders, Interrupt, BUS_FAULT, INHERITED, INVALID_INSTRUCTION, UNRECOVERABLE,
};
pub(crate) use world::{GroupId, World, A, B, MS};

use gpu_stream::{Assembler, Condition, Defer, Directive, RunKind, Width};

/// The module's default for `fence_signal_timeout_ms`.
pub(crate) const DEFAULT_TIMEOUT_MS: u32 = 10_000;

/// One step of a job.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// Wait until the object at this address is not 0.
    Wait(u64),
    /// Set the object at this address to 1.
    Set(u64),
    /// Be busy for so many milliseconds.
    Busy(u32),
    /// Be busy for ever, with no work on the cores.
    Stall,
    /// Start so many pieces of work, one after the other. The first never ends.
    Work(RunKind, u32),
}

fn assemble(steps: &[Step]) -> Assembler {
    let mut code = Assembler::new();
    for &step in steps {
        match step {
            Step::Wait(object) => _ = code.wait_for(Width::Bits32, object, Condition::Greater, 0),
            Step::Set(object) => _ = code.set_object(Width::Bits32, object, 1, Defer::No),
            Step::Busy(ms) => _ = code.directive(Directive::TakeTime(ms)),
            Step::Stall => _ = code.directive(Directive::Stall),
            Step::Work(kind, count) => {
                for _ in 0..count {
                    code.select_slot(3).run(10, kind).wait_slots(1 << 3);
                }
            }
        }
    }
    code
}
