// SPDX-License-Identifier: GPL-2.0

//! The generations of the GPU whose instructions are known.

use core::fmt;

/// A GPU architecture whose instructions are known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Architecture(u8);

/// The major number of an architecture whose instructions are not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnknownArchitecture(pub u8);

impl fmt::Display for UnknownArchitecture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "architecture {} is not supported, only 10 to 14", self.0)
    }
}

impl core::error::Error for UnknownArchitecture {}

impl Architecture {
    /// The first architecture with command streams, that of the Mali-G610.
    pub const V10: Self = Self(10);

    /// Looks up a major number.
    pub fn new(major: u8) -> Result<Self, UnknownArchitecture> {
        match major {
            10..=14 => Ok(Self(major)),
            _ => Err(UnknownArchitecture(major)),
        }
    }

    /// Looks up the architecture that the GPU_ID register names.
    pub fn from_gpu_id(gpu_id: u32) -> Result<Self, UnknownArchitecture> {
        const ARCH_MAJOR_SHIFT: u32 = 28;
        Self::new((gpu_id >> ARCH_MAJOR_SHIFT) as u8)
    }

    /// Returns the major number.
    pub fn major(self) -> u8 {
        self.0
    }

    /// Returns how many 32-bit registers the drivers use.
    pub fn registers(self) -> u8 {
        match self.0 {
            ..=11 => 96,
            _ => 128,
        }
    }
}
