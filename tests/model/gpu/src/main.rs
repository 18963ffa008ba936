// SPDX-License-Identifier: GPL-2.0

//! A Mali-G610 for QEMU, on which the unmodified Panthor and PanVK run.
//!
//! Register accesses are served at once, with all the work that they cause, so a busy host cannot
//! make the model miss one of the driver's deadlines.

#![forbid(unsafe_code)]

mod firmware;
mod gpu;
mod hardware;
mod interrupt;
mod mailbox;
mod mmu;
mod pci;
mod ram;
mod work;

use anyhow::{Context, Result};
use clap::Parser;
use std::path::PathBuf;

/// A Mali-G610 for QEMU
#[derive(Parser)]
enum Command {
    /// Serve one guest over vfio-user; fail if the guest read the GPU while it was powered down
    Serve { socket: PathBuf },
    /// Write the firmware file that Panthor loads
    Firmware { file: PathBuf },
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Serve { socket } => pci::serve(&socket),
        Command::Firmware { file } => std::fs::write(&file, firmware::image())
            .with_context(|| format!("writing {}", file.display())),
    }
}
