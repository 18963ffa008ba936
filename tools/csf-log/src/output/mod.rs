// SPDX-License-Identifier: GPL-2.0

//! The forms in which reports and incidents are printed, as soon as they have been read.

mod dot;
mod facts;
mod form;
mod incident;
mod json;
mod stream;
mod text;

pub use dot::Dot;
pub use form::{InputProblem, Output, Summary};
pub use json::Json;
pub use text::Text;
