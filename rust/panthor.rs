// SPDX-License-Identifier: GPL-2.0

//! Panthor's records of its clients, groups and jobs. All knowledge of that driver is below here.
//!
//! Panthor waits for memory under its mutexes, and our callers may not. So each is only ever tried,
//! and the caller decides how long to go on trying.

mod clients;
mod group;
mod jobs;
mod layout;
mod locking;
mod queue;

pub use clients::{Client, Clients};
pub use group::{Ending, Group, PageTables};
pub use jobs::{Gathered, Job, Jobs, Place};
pub use locking::Busy;
pub use queue::{Queue, SyncWait};

use super::bindings;
use super::gpu::{raw_device, Event, NoRecords};
use core::{mem, ptr};
use kernel::platform;
use kernel::prelude::*;

/// A command name, padded with zeros.
pub type Comm = [u8; bindings::TASK_COMM_LEN as usize];

/// Reads through a pointer that may lead nowhere.
///
/// # Safety
///
/// Any bytes are a valid `T`.
unsafe fn peek<T>(source: *const T) -> Option<T> {
    let mut value = mem::MaybeUninit::<T>::uninit();
    // SAFETY: `value` is writable, a fault in `source` gives an error, and success fills `value`.
    unsafe {
        let size = size_of::<T>();
        let error =
            bindings::copy_from_kernel_nofault(value.as_mut_ptr().cast(), source.cast(), size);
        (error == 0).then(|| value.assume_init())
    }
}

/// A device that Panthor drives.
///
/// # Invariants
///
/// Panthor has probed the device and is still bound, and its structures are those of [`layout`].
pub struct Panthor(*mut layout::panthor_device);

// SAFETY: All access follows Panthor's locking, which any thread may do.
unsafe impl Send for Panthor {}

impl Panthor {
    /// The functions after which something has changed.
    pub(super) const EVENTS: &[(&CStr, Event)] = &[
        (c"drm_open", Event::Clients),
        (c"panthor_postclose", Event::Clients),
        // The first ioctl of a process that was passed the file makes it the owner.
        (c"panthor_group_create", Event::Clients),
        (c"panthor_exception_name", Event::Fault),
        // The fence of a job that timed out fails in whichever of these ends later.
        (c"queue_timedout_job", Event::GroupEnded),
        (c"group_term_work", Event::GroupEnded),
    ];

    /// Returns the records behind `node`, if its driver is the Panthor that we were built with.
    ///
    /// # Safety
    ///
    /// A driver is bound to `node`, and the result is dropped before it is unbound.
    pub(super) unsafe fn behind(node: &platform::Device) -> Result<Self, NoRecords> {
        let device = raw_device(node);
        // SAFETY: A bound driver and its module stay as they are.
        let (name, module, data) = unsafe {
            let driver = (*device).driver;
            let name = CStr::from_char_ptr((*driver).name);
            (name, (*driver).owner, (*device).driver_data)
        };
        if name != c"panthor" {
            return Err(NoRecords::OtherDriver);
        }
        // SAFETY: `module` is null for a built-in driver, and otherwise live.
        let taints = (!module.is_null()).then(|| unsafe { (*module).taints });
        // A driver that came with the kernel we were built for is built from its source.
        let out_of_tree = taints.is_some_and(|bits| bits & (1 << bindings::TAINT_OOT_MODULE) != 0);
        let same_kernel = super::system::release().to_bytes_with_nul() == layout::UTS_RELEASE;
        let candidate = Self(data.cast());
        if out_of_tree || !same_kernel || candidate.landmarks_match(node) != Some(true) {
            return Err(NoRecords::OtherBuild);
        }
        // INVARIANT: By the caller's promise, and the checks above.
        Ok(candidate)
    }

    /// Checks the fields whose values we know, trusting no pointer.
    fn landmarks_match(&self, node: &platform::Device) -> Option<bool> {
        macro_rules! field {
            ($base:expr, $type:ident, $($path:ident).+) => {
                // SAFETY: Each field that is read here is a word or a pointer.
                unsafe {
                    let offset = mem::offset_of!(layout::$type, $($path).+);
                    peek($base.wrapping_byte_add(offset).cast::<usize>())?
                }
            };
        }
        let pointer = ptr::with_exposed_provenance::<u8>;
        let scheduler = pointer(field!(self.0, panthor_device, scheduler));
        let firmware = pointer(field!(self.0, panthor_device, fw));
        let firmware_vm = pointer(field!(firmware, panthor_fw, vm));
        Some(
            field!(self.0, panthor_device, base.dev) == raw_device(node).addr()
                && field!(self.0, panthor_device, phys_addr) as u64
                    == node.resource_by_index(0)?.start()
                && field!(scheduler, panthor_scheduler, ptdev) == self.0.addr()
                && field!(firmware_vm, panthor_vm, ptdev) == self.0.addr(),
        )
    }

    /// Returns the GPU_ID register, as Panthor read it.
    pub fn gpu_id(&self) -> u32 {
        // SAFETY: It is constant after the probe.
        unsafe { (*self.0).gpu_info.gpu_id }
    }

    /// Returns the number of bits in a GPU address.
    pub fn address_bits(&self) -> u8 {
        // SAFETY: It is constant after the probe.
        unsafe { (*self.0).gpu_info.mmu_features as u8 }
    }
}
