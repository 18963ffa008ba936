// SPDX-License-Identifier: GPL-2.0

//! Tests of the checks that `make` runs before it builds the module.

mod kernel_source;
mod lock_rules;
mod machine;
mod messages;
