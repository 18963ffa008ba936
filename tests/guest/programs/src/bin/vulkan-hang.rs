// SPDX-License-Identifier: GPL-2.0

//! Submits a game's frame behind an event that nobody sets. Succeeds if the device is then lost.
//!
//! With `--small` there is no frame, and only the compute stream waits for the event itself.

use guest_programs::vulkan::{Barrier, Device, Error, Load, Scene, Stage, Wait, Work};
use std::process::ExitCode;

const DISPATCHES: u32 = 300;
const PASSES: u32 = 20;
const DRAWS_IN_PASS: u32 = 250;

fn frame(device: &Device) -> Result<Work<'_>, Error> {
    let loads = [
        Load::dispatches(DISPATCHES),
        Load::passes(PASSES, DRAWS_IN_PASS).barriers(Barrier::AllStages),
    ];
    Work::behind_event(device, Wait::Original(Stage::ALL_COMMANDS), &loads)
}

fn hang(is_small: bool) -> Result<(), Error> {
    let device = Device::open()?;
    let (work, size) = if is_small {
        (Work::new(&device, Scene::Events)?, String::new())
    } else {
        let draws = PASSES * DRAWS_IN_PASS;
        let size = format!(", with {DISPATCHES} dispatches and {draws} draws behind it");
        (frame(&device)?, size)
    };
    work.submit()?;
    let pid = std::process::id();
    println!("vulkan-hang: pid {pid} waits for an event that nobody sets{size}");
    device.wait_idle()
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let is_small = arguments == ["--small"];
    if !is_small && !arguments.is_empty() {
        eprintln!("usage: vulkan-hang [--small]");
        return ExitCode::from(2);
    }
    match hang(is_small) {
        Err(Error::ERROR_DEVICE_LOST) => {
            println!("vulkan-hang: VK_ERROR_DEVICE_LOST");
            return ExitCode::SUCCESS;
        }
        Err(error) => eprintln!("vulkan-hang: VK_{error:?}"),
        Ok(()) => eprintln!("vulkan-hang: the work ended, though it should have hung"),
    }
    ExitCode::FAILURE
}
