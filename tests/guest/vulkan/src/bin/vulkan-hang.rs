// SPDX-License-Identifier: GPL-2.0

//! Submits a command buffer that waits for an event that nobody sets, and then sets another.
//! Succeeds if that ends with the device lost.

use guest_vulkan::{Device, Error, Scene, Work};
use std::process::ExitCode;

fn hang() -> Result<(), Error> {
    let device = Device::open()?;
    let work = Work::new(&device, Scene::Events)?;
    work.submit()?;
    let pid = std::process::id();
    println!("vulkan-hang: pid {pid} waits for an event that nobody sets");
    device.wait_idle()
}

fn main() -> ExitCode {
    match hang() {
        Err(Error::ERROR_DEVICE_LOST) => {
            println!("vulkan-hang: VK_ERROR_DEVICE_LOST");
            return ExitCode::SUCCESS;
        }
        Err(error) => eprintln!("vulkan-hang: VK_{error:?}"),
        Ok(()) => eprintln!("vulkan-hang: the work ended, though it should have hung"),
    }
    ExitCode::FAILURE
}
