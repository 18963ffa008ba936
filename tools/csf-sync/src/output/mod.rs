// SPDX-License-Identifier: GPL-2.0

//! The forms in which reports are printed. Each prints a report as soon as it has been read.

mod dot;
mod form;
mod json;
mod stream;
mod text;

pub use dot::Dot;
pub use form::{InputProblem, Output, Summary};
pub use json::Json;
pub use text::Text;
