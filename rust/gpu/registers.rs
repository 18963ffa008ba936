// SPDX-License-Identifier: GPL-2.0

//! Reading the GPU's registers, which is fatal while it is powered down.

use crate::kapi::bindings;
use crate::kapi::compat::{mmio_raw, read32, MmioRaw};
use crate::kapi::platform::{follows_binding, raw_device};
use kernel::platform;
use kernel::prelude::*;

/// A second mapping of the registers. The driver has claimed their range, so this does not.
///
/// # Invariants
///
/// The range is mapped, and this value owns the mapping.
pub(super) struct Mapping(MmioRaw);

impl Mapping {
    /// Maps the range of `node` that begins at `start`. Without that, there must be no doubt which.
    pub(super) fn new(node: &platform::Device, start: Option<u64>) -> Result<Self> {
        let mut ranges = (0..).map_while(|index| node.resource_by_index(index));
        let resource = match start {
            Some(start) => ranges.find(|range| range.start() == start),
            None => (ranges.next())
                .filter(|_| follows_binding(node.as_ref()) || ranges.next().is_none()),
        };
        let Some(resource) = resource else {
            dev_err!(
                node,
                "only Panthor's records could tell which range holds the registers\n"
            );
            return Err(ENXIO);
        };
        let size = resource.size().try_into()?;
        // SAFETY: The range is a device's registers.
        let base = unsafe { bindings::ioremap(resource.start(), size) };
        if base.is_null() {
            return Err(ENOMEM);
        }
        // INVARIANT: It was just mapped.
        let mapping = mmio_raw(base.addr(), size).map(Self);
        // SAFETY: It was just mapped, and on failure nothing owns it.
        mapping.inspect_err(|_| unsafe { bindings::iounmap(base) })
    }
}

// SAFETY: Any thread may read the registers, or unmap them.
unsafe impl Send for Mapping {}
// SAFETY: A shared reference only reads registers.
unsafe impl Sync for Mapping {}

#[cfg(panthor_records)]
impl Mapping {
    /// Reads the 32-bit register at `offset`.
    ///
    /// # Safety
    ///
    /// The GPU is powered.
    pub(super) unsafe fn read(&self, offset: usize) -> Option<u32> {
        // SAFETY: It is mapped, by the invariants, and powered, by the caller's promise.
        unsafe { read32(&self.0, offset) }.ok()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: We own the mapping.
        unsafe { bindings::iounmap(self.0.addr() as *mut c_void) };
    }
}

/// The registers of a GPU that stays powered until this is dropped.
///
/// # Invariants
///
/// This owns a runtime PM reference to `node`, which was active when it was taken. While it is,
/// `mapping` may be read.
pub struct Awake<'a> {
    node: &'a platform::Device,
    mapping: &'a Mapping,
}

impl<'a> Awake<'a> {
    /// # Safety
    ///
    /// For all of `'a`, `mapping` may be read whenever `node` is runtime-active.
    pub(super) unsafe fn new(node: &'a platform::Device, mapping: &'a Mapping) -> Option<Self> {
        // SAFETY: `node` is a valid device.
        let taken = unsafe { bindings::pm_runtime_get_if_active(raw_device(node)) } > 0;
        // INVARIANT: A positive result is a reference to an active device.
        taken.then(|| Self { node, mapping })
    }

    /// Reads the 32-bit register at `offset`. There is no way to write one.
    pub fn read(&self, offset: usize) -> Result<u32> {
        // SAFETY: By the invariants of both types.
        unsafe { read32(&self.mapping.0, offset) }
    }
}

impl Drop for Awake<'_> {
    fn drop(&mut self) {
        // SAFETY: We own a reference, by the invariants.
        unsafe { bindings::pm_runtime_put_unused(raw_device(self.node)) };
    }
}
