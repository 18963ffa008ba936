// SPDX-License-Identifier: GPL-2.0

//! The PCI function that QEMU attaches to, over vfio-user.

use crate::gpu::{Gpu, REGISTERS_SIZE};
use crate::mailbox::Mailbox;
use anyhow::{bail, Context, Result};
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;
use std::{io, thread};
use vfio_bindings::bindings::vfio::*;
use vfio_user::{DmaMapFlags, DmaUnmapFlags, IrqInfo, Server, ServerBackend, ServerRegion};

const REGISTERS: u32 = VFIO_PCI_BAR0_REGION_INDEX;
const MAILBOX: u32 = VFIO_PCI_BAR2_REGION_INDEX;
const CONFIG: u32 = VFIO_PCI_CONFIG_REGION_INDEX;
const CONFIG_SIZE: usize = 256;

/// How often queues on slots look at the clock, and at what the CPU has stored.
const POLL: Duration = Duration::from_millis(5);

struct Shared {
    gpu: Mutex<Gpu>,
    has_groups: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Gpu> {
        self.gpu.lock().expect("the other thread panicked")
    }

    fn poll(&self) {
        let is_empty = |gpu: &mut Gpu| !gpu.firmware.has_groups_on_slots();
        while let Ok(mut gpu) = self.has_groups.wait_while(self.lock(), is_empty) {
            gpu.poll();
            drop(gpu);
            thread::sleep(POLL);
        }
    }
}

struct Function {
    shared: Arc<Shared>,
    mailbox: Mailbox,
    config: [u8; CONFIG_SIZE],
}

impl Function {
    fn new(shared: Arc<Shared>) -> Self {
        let mut config = [0; CONFIG_SIZE];
        // Arm's vendor id and a made-up device id; no class; interrupt pin A.
        config[..4].copy_from_slice(&0x0610_13b5_u32.to_le_bytes());
        config[0x0b] = 0xff;
        config[0x3d] = 1;
        Self {
            shared,
            mailbox: Mailbox::new(),
            config,
        }
    }

    fn config(&mut self, offset: u64, size: usize) -> io::Result<&mut [u8]> {
        let rest = self.config.get_mut(offset as usize..);
        rest.and_then(|rest| rest.get_mut(..size))
            .ok_or(io::ErrorKind::InvalidInput.into())
    }
}

/// The offsets of the registers that an access covers.
fn registers(offset: u64, size: usize) -> io::Result<impl Iterator<Item = u64>> {
    if offset % 4 != 0 || size % 4 != 0 {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    Ok((offset..).step_by(4))
}

impl ServerBackend for Function {
    fn region_read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> io::Result<()> {
        match region {
            REGISTERS => {
                let mut gpu = self.shared.lock();
                for (register, word) in registers(offset, data.len())?.zip(data.chunks_mut(4)) {
                    word.copy_from_slice(&gpu.read(register).to_le_bytes());
                }
            }
            MAILBOX => self.mailbox.read(offset as usize, data)?,
            _ => data.copy_from_slice(self.config(offset, data.len())?),
        }
        Ok(())
    }

    fn region_write(&mut self, region: u32, offset: u64, data: &[u8]) -> io::Result<()> {
        match region {
            REGISTERS => {
                let mut gpu = self.shared.lock();
                for (register, word) in registers(offset, data.len())?.zip(data.chunks(4)) {
                    let value = u32::from_le_bytes(word.try_into().map_err(io::Error::other)?);
                    gpu.write(register, value);
                }
                if gpu.firmware.has_groups_on_slots() {
                    self.shared.has_groups.notify_one();
                }
            }
            MAILBOX => {
                let gpu = &mut self.shared.lock();
                self.mailbox.write(gpu, offset as usize, data)?;
            }
            // QEMU emulates the base addresses, which leaves the command register.
            _ if offset == 4 => self.config(offset, data.len())?.copy_from_slice(data),
            _ => {}
        }
        Ok(())
    }

    fn dma_map(
        &mut self,
        flags: DmaMapFlags,
        offset: u64,
        address: u64,
        size: u64,
        file: Option<File>,
    ) -> io::Result<()> {
        match file {
            Some(file) if flags.contains(DmaMapFlags::WRITE) => {
                (self.shared.lock().hardware.ram).map(address, size, file, offset)
            }
            // Memory that cannot be written is ROM or flash, which the GPU never uses.
            _ => Ok(()),
        }
    }

    fn dma_unmap(&mut self, _: DmaUnmapFlags, address: u64, size: u64) -> io::Result<()> {
        self.shared.lock().hardware.ram.unmap(address, size);
        Ok(())
    }

    fn reset(&mut self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn set_irqs(
        &mut self,
        index: u32,
        flags: u32,
        _: u32,
        _: u32,
        mut files: Vec<File>,
    ) -> io::Result<()> {
        if index == VFIO_PCI_INTX_IRQ_INDEX {
            let mut gpu = self.shared.lock();
            let interrupts = gpu.interrupts();
            if flags & VFIO_IRQ_SET_ACTION_TRIGGER != 0 {
                interrupts.eventfd = files.pop();
            }
            interrupts.line_is_high = flags & VFIO_IRQ_SET_ACTION_MASK != 0;
            interrupts.deliver();
        }
        Ok(())
    }
}

fn region(index: u32) -> ServerRegion {
    let size = match index {
        REGISTERS => REGISTERS_SIZE,
        MAILBOX => gpu_mailbox::SIZE as u64,
        CONFIG => CONFIG_SIZE as u64,
        _ => 0,
    };
    ServerRegion {
        region_info: vfio_region_info {
            argsz: size_of::<vfio_region_info>() as u32,
            flags: VFIO_REGION_INFO_FLAG_READ | VFIO_REGION_INFO_FLAG_WRITE,
            index,
            size,
            ..Default::default()
        },
        sparse_areas: Vec::new(),
        mmap_fd: None,
    }
}

fn irq(index: u32) -> IrqInfo {
    IrqInfo {
        index,
        flags: VFIO_IRQ_INFO_EVENTFD | VFIO_IRQ_INFO_MASKABLE | VFIO_IRQ_INFO_AUTOMASKED,
        // QEMU warns about a function that cannot report errors.
        count: matches!(index, VFIO_PCI_INTX_IRQ_INDEX | VFIO_PCI_ERR_IRQ_INDEX).into(),
    }
}

/// Listens on `socket`, and serves the first client until it leaves.
pub(crate) fn serve(socket: &Path) -> Result<()> {
    let irqs = (0..VFIO_PCI_NUM_IRQS).map(irq).collect();
    let regions = (0..=CONFIG).map(region).collect();
    let server = Server::new(socket, false, irqs, regions)
        .with_context(|| format!("listening on {}", socket.display()))?;

    let shared = Arc::new(Shared {
        gpu: Mutex::new(Gpu::new()),
        has_groups: Condvar::new(),
    });
    let poller = shared.clone();
    thread::spawn(move || poller.poll());
    match server.run(&mut Function::new(shared.clone())) {
        // QEMU may exit with an answer unread.
        Ok(()) | Err(vfio_user::Error::ReceiveWithFd(_) | vfio_user::Error::StreamWrite(_)) => {}
        Err(error) => return Err(error.into()),
    }

    if let Some(register) = shared.lock().read_while_off {
        bail!("register {register:#x} was read while the GPU was powered down");
    }
    Ok(())
}
