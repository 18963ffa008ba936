// SPDX-License-Identifier: GPL-2.0

//! Tests of the dump, the verdicts and the reports.

mod causes;
mod links;
mod property;
mod texts;
mod verdicts;
mod vulkan;
mod world;
