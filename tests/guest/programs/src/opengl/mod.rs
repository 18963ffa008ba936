// SPDX-License-Identifier: GPL-2.0

//! Just enough of EGL and OpenGL ES for tests. Boot `--with graphics`. Everything panics on failure.

mod call;
mod compute;
mod context;

pub use context::Context;
