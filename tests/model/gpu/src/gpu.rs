// SPDX-License-Identifier: GPL-2.0

//! The GPU as its registers show it.

use crate::firmware::Firmware;
use crate::hardware::Hardware;
use crate::interrupt::{self, Interrupts};
use crate::mmu::{self, AddressSpace};
use gpu_mailbox::Counters;
use std::time::Instant;

pub(crate) const REGISTERS_SIZE: u64 = 2 << 20;

const GPU_ID: u64 = 0x000;
const CORE_FEATURES: u64 = 0x008;
const GPU_IRQ: u64 = 0x020;
const GPU_COMMAND: u64 = 0x030;
const GPU_FAULT_STATUS: u64 = 0x03c;
const GPU_FAULT_ADDRESS: u64 = 0x040;
const CYCLE_COUNT: u64 = 0x090;
const TIMESTAMP: u64 = 0x098;
const L2_READY: u64 = 0x160;
const L2_POWER_ON: u64 = 0x1a0;
const L2_POWER_OFF: u64 = 0x1e0;
const MCU_CONTROL: u64 = 0x700;
const MCU_STATUS: u64 = 0x704;
const JOB_IRQ: u64 = 0x1000;
const MMU_IRQ: u64 = 0x2000;
const MMU_IRQ_CLEAR: u64 = MMU_IRQ + interrupt::CLEAR;
const SPACES: u64 = 0x2400;
const SPACES_END: u64 = SPACES + mmu::STRIDE * mmu::SPACES as u64;
const DOORBELLS: u64 = 0x8_0000;
const DOORBELL_STRIDE: u64 = 0x1_0000;

const SOFT_RESET: u32 = 1;
const FLUSH_CACHES: u32 = 4;
const RESET_DONE: u32 = 1 << 8;
const FLUSH_DONE: u32 = 1 << 17;

/// Returns GPU_ID and CORE_FEATURES, by which Mesa tells whether it knows the GPU.
fn product(architecture: u8) -> (u32, u32) {
    let (product, variant) = match architecture {
        12 | 13 => (0x0800_0000, 4), // Mali-G720 and G725
        _ => (0x0867_0005, 0),       // the Mali-G610 of an RK3588
    };
    ((u32::from(architecture) << 28) | product, variant)
}

/// The feature registers of an RK3588.
fn feature(register: u64) -> u32 {
    match register {
        0x004 => 0x0712_0306,  // L2
        0x00c => 0x809,        // tiler
        0x010 => 0x301,        // memory
        0x014 => 0x2830,       // MMU
        0x018 => 0xff,         // address spaces
        0x01c => 0x040a_0412,  // command stream front end
        0x0a0 => 2048,         // threads
        0x0a4 | 0x0a8 => 1024, // workgroup and barrier size
        0x0ac => 0x0401_0000,  // thread features
        0x0b0 => 0xc1ff_ff9e,  // texture formats
        0x100 => 0x5_0005,     // shader cores
        0x110 | 0x120 => 1,    // tilers and L2 caches
        _ => 0,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Power {
    /// Clocked, with the L2 cache off.
    Standby,
    On,
    /// Runtime-suspended. The model cannot see the GPU's clock stop, so it infers this from the
    /// driver's last register writes.
    Off,
}

pub(crate) struct Gpu {
    pub(crate) hardware: Hardware,
    pub(crate) firmware: Firmware,
    /// The first register that was read with the power off, which on a board is fatal.
    pub(crate) read_while_off: Option<u64>,
    power: Power,
    epoch: Instant,
}

impl Gpu {
    pub(crate) fn new() -> Self {
        Self {
            hardware: Hardware::default(),
            firmware: Firmware::default(),
            read_while_off: None,
            power: Power::Standby,
            epoch: Instant::now(),
        }
    }

    pub(crate) fn interrupts(&mut self) -> &mut Interrupts {
        &mut self.hardware.interrupts
    }

    fn counters(&mut self) -> &mut Counters {
        &mut self.hardware.counters
    }

    fn interrupt_block(&mut self, register: u64) -> Option<&mut interrupt::Block> {
        match register & !0xf {
            GPU_IRQ => Some(&mut self.interrupts().gpu),
            JOB_IRQ => Some(&mut self.interrupts().job),
            MMU_IRQ => Some(&mut self.interrupts().mmu),
            _ => None,
        }
    }

    fn space(&mut self, register: u64) -> &mut AddressSpace {
        &mut self.hardware.spaces[((register - SPACES) / mmu::STRIDE) as usize]
    }

    pub(crate) fn read(&mut self, register: u64) -> u32 {
        self.counters().accesses += 1;
        if let Some(block) = self.interrupt_block(register) {
            return block.read(register % 16);
        }
        // The registers before these are what the driver reads when it binds again.
        if self.power == Power::Off && register >= MCU_CONTROL {
            self.read_while_off.get_or_insert(register);
        }
        match register {
            GPU_ID => product(self.hardware.behaviour.architecture).0,
            CORE_FEATURES => product(self.hardware.behaviour.architecture).1,
            _ if [CYCLE_COUNT, TIMESTAMP].contains(&(register & !4)) => {
                (self.epoch.elapsed().as_micros() >> (8 * (register & 4))) as u32
            }
            GPU_FAULT_STATUS => self.hardware.gpu_fault.0,
            _ if register & !4 == GPU_FAULT_ADDRESS => {
                (self.hardware.gpu_fault.1 >> (8 * (register & 4))) as u32
            }
            L2_READY => (self.power == Power::On).into(),
            MCU_STATUS => self.firmware.status() as u32,
            SPACES..SPACES_END => {
                self.counters().table_reads += u64::from(register % mmu::STRIDE == mmu::TRANSTAB);
                self.space(register).read(register % mmu::STRIDE)
            }
            _ => feature(register),
        }
    }

    pub(crate) fn write(&mut self, register: u64, value: u32) {
        self.counters().accesses += 1;
        if self.power == Power::Off && register == GPU_IRQ + interrupt::MASK && value != 0 {
            self.power = Power::Standby;
        }
        if let Some(block) = self.interrupt_block(register) {
            block.write(register % 16, value);
        }
        match register {
            GPU_COMMAND => self.command(value & 0xff),
            L2_POWER_ON => self.power = Power::On,
            L2_POWER_OFF if self.firmware.halted_cleanly() => self.power = Power::Off,
            L2_POWER_OFF => self.power = Power::Standby,
            MCU_CONTROL if value == 0 => self.firmware.stop(),
            MCU_CONTROL => self.firmware.boot(&mut self.hardware),
            MMU_IRQ_CLEAR => self.firmware.finish_fault_reports(&mut self.hardware),
            SPACES..SPACES_END => self.space(register).write(register % mmu::STRIDE, value),
            DOORBELLS.. if register % DOORBELL_STRIDE == 0 => {
                let doorbell = (register - DOORBELLS) / DOORBELL_STRIDE;
                self.firmware.ring(&mut self.hardware, doorbell as usize);
            }
            _ => {}
        }
        self.interrupts().deliver();
    }

    fn command(&mut self, command: u32) {
        match command {
            SOFT_RESET => {
                self.counters().resets += 1;
                self.firmware.stop();
                self.hardware.spaces = Default::default();
                self.hardware.gpu_fault = (0, 0);
                self.power = Power::Standby;
                self.interrupts().gpu.raise(RESET_DONE);
            }
            FLUSH_CACHES => self.interrupts().gpu.raise(FLUSH_DONE),
            _ => {}
        }
    }

    /// Lets the queues go on as far as memory and the time now allow.
    pub(crate) fn poll(&mut self) {
        self.firmware.poll(&mut self.hardware);
        self.interrupts().deliver();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ram::Ram;
    use gpu_mailbox::Mishap;

    const GLOBAL_REQUEST: u64 = 0x20_0400;
    const GLOBAL_ANSWER: u64 = 0x20_0800;

    /// Boots the firmware, with its memory at 2 MiB and a request to halt that awaits a doorbell.
    fn booted() -> Gpu {
        let mut gpu = Gpu::new();
        let ram = Ram::anonymous(4 << 20);
        for (address, word) in [
            (0x1000, 0x2003u64),
            (0x2100, 0x20_0001),
            (GLOBAL_REQUEST, 1),
        ] {
            ram.store(address, word).unwrap();
        }
        gpu.hardware.ram = ram;
        // Tables for 39 bits, and the UPDATE command.
        for (register, value) in [(0x00, 0x1000), (0x30, 0x406), (0x18, 1)] {
            gpu.write(SPACES + register, value);
        }
        gpu.write(L2_POWER_ON, 1);
        gpu.write(MCU_CONTROL, 2);
        gpu
    }

    /// Takes the driver's steps up to a runtime suspend.
    fn suspended() -> Gpu {
        let mut gpu = booted();
        gpu.write(DOORBELLS, 1);
        assert_eq!(gpu.read(MCU_STATUS), 2);
        gpu.write(MCU_CONTROL, 0);
        gpu.write(L2_POWER_OFF, 1);
        gpu.write(GPU_IRQ + interrupt::MASK, 0);
        gpu
    }

    #[test]
    fn read_while_suspended_is_held_against_the_guest() {
        let mut gpu = suspended();
        assert_eq!(gpu.read_while_off, None);
        gpu.read(SPACES);
        assert_eq!(gpu.read_while_off, Some(SPACES));
    }

    #[test]
    fn crash_shows_in_the_status_and_the_global_words() {
        let mut gpu = booted();
        assert!(gpu.firmware.strike(Mishap::Crash(0x4e), &mut gpu.hardware));
        gpu.write(DOORBELLS, 1);
        assert_eq!(gpu.read(MCU_STATUS), 3);
        let words = [0, 0x10].map(|field| gpu.hardware.ram.load(GLOBAL_ANSWER + field));
        assert_eq!(words, [Some(1u32 << 27), Some(0x4e)]);
    }

    #[test]
    fn read_after_a_resume_is_not() {
        let mut gpu = suspended();
        gpu.write(GPU_IRQ + interrupt::MASK, RESET_DONE);
        gpu.read(SPACES);
        assert_eq!(gpu.read_while_off, None);
    }
}
