// SPDX-License-Identifier: GPL-2.0

//! What KCPU queues do, and how that is shown. A test whose name starts with a letter and a number
//! shows that we lack the defect of kbase that `Documentation/kcpu.rst` lists under that label.

mod deletion;
mod dump;
mod fences;
mod objects;
mod trace;
