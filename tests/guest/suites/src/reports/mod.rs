// SPDX-License-Identifier: GPL-2.0

//! Each hang gets one report in the kernel log, which shows that hang as it was at the end.

mod once;
mod slow_console;
mod timeout;
