// SPDX-License-Identifier: GPL-2.0

//! The GPU model and the module, as a row needs to find them.

use guest_model::{self as model, power, Behaviour};
use guest_support::module;
use std::mem;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// The architecture that Panthor saw when it last bound.
static BOUND: AtomicU8 = AtomicU8::new(10);

/// Says whether drawing and compute stay unfinished.
pub(crate) fn hold_work(hold_work: bool) {
    // Going back to the default would change the architecture under Panthor.
    mem::forget(model::behave(Behaviour {
        architecture: BOUND.load(Relaxed),
        hold_work,
        ..Behaviour::default()
    }));
}

/// Gives an idle GPU of `architecture`, and a module that has logged nothing yet.
pub(crate) fn start_afresh(architecture: u8) {
    gpu_tests::start_afresh();
    module::unload();
    let must_bind = BOUND.swap(architecture, Relaxed) != architecture;
    if must_bind {
        power::unbind();
    }
    hold_work(false);
    if must_bind {
        power::bind();
    }
    module::load("");
}
