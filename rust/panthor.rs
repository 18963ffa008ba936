// SPDX-License-Identifier: GPL-2.0

//! Panthor's records of its clients, groups and jobs. All knowledge of that driver is below here.
//!
//! Panthor waits for memory under its mutexes, and our callers may not. So each is only ever tried,
//! and the caller decides how long to go on trying.

mod group;
mod jobs;
mod layout;
mod queue;

pub use group::{Ending, Group, PageTables};
pub use jobs::{Job, Jobs, Place};
pub use queue::{Queue, SyncWait};

use super::bindings;
use super::gpu::{raw_device, Event, NoRecords};
use core::marker::PhantomData;
use core::{iter, mem, ptr};
use kernel::prelude::*;
use kernel::{container_of, platform};

/// A command name, padded with zeros.
pub type Comm = [u8; bindings::TASK_COMM_LEN as usize];

/// A lock is taken.
pub struct Busy;

/// A mutex of C's that this thread holds.
struct Held<'a>(*mut bindings::mutex, PhantomData<&'a ()>);

impl Held<'_> {
    /// # Safety
    ///
    /// `mutex` is initialised, and outlives the result.
    unsafe fn try_lock(mutex: *mut bindings::mutex) -> Result<Self, Busy> {
        // SAFETY: By the caller's promise.
        match unsafe { bindings::mutex_trylock(mutex) } {
            0 => Err(Busy),
            _ => Ok(Self(mutex, PhantomData)),
        }
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        // SAFETY: This thread holds it, since `Self` is not `Send`.
        unsafe { bindings::mutex_unlock(self.0) };
    }
}

/// Iterates over the nodes of the list at `head`.
///
/// # Safety
///
/// No node leaves the list or is freed while the iterator is used.
unsafe fn nodes(head: *mut bindings::list_head) -> impl Iterator<Item = *mut bindings::list_head> {
    // SAFETY: By the caller's promise.
    let next = |node: &*mut bindings::list_head| {
        Some(unsafe { (&raw const (**node).next).read_volatile() })
    };
    iter::successors(Some(head), next)
        .skip(1)
        .take_while(move |&node| node != head)
}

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

/// An open file of the DRM device.
#[derive(Clone, Copy)]
pub struct Client {
    /// DRM's number for it, which is never used again.
    pub id: u64,
    /// The process that used it last.
    pub pid: u32,
    /// It has at least one group.
    pub has_groups: bool,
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
        // A driver that came with the kernel we were built for is built from its source.
        // SAFETY: `module` is null for a built-in driver, and otherwise live.
        let out_of_tree = !module.is_null()
            && unsafe { (*module).taints } & (1 << bindings::TAINT_OOT_MODULE) != 0;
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

    /// Keeps clients from coming and going.
    pub fn try_clients(&self) -> Result<Clients<'_>, Busy> {
        Ok(Clients {
            panthor: self,
            // SAFETY: The mutex lasts as long as the device.
            _list: unsafe { Held::try_lock(&raw mut (*self.0).base.filelist_mutex) }?,
        })
    }
}

/// The list of clients, locked.
pub struct Clients<'a> {
    panthor: &'a Panthor,
    _list: Held<'a>,
}

impl<'a> Clients<'a> {
    /// A file joins the list after Panthor has opened it, and leaves before Panthor closes it.
    fn files(&self) -> impl Iterator<Item = *mut bindings::drm_file> + '_ {
        // SAFETY: We hold the list's lock, and each node is in a `drm_file`.
        unsafe {
            nodes(&raw mut (*self.panthor.0).base.filelist)
                .map(|node| container_of!(node, bindings::drm_file, lhead))
        }
    }

    /// # Safety
    ///
    /// `file` is on the list.
    unsafe fn groups_of(&self, file: *mut bindings::drm_file) -> *mut bindings::xarray {
        // SAFETY: An open file has Panthor's data and a pool.
        unsafe { &raw mut (*(*(*file).driver_priv.cast::<layout::panthor_file>()).groups).xa }
    }

    /// Iterates over the clients, in no order.
    pub fn iter(&self) -> impl Iterator<Item = Client> + '_ {
        // SAFETY: The file is on the list, whose lock also guards its `pid`.
        self.files().map(|file| unsafe {
            Client {
                id: (*file).client_id,
                pid: bindings::pid_nr((*file).pid).unsigned_abs(),
                has_groups: group::find(self.groups_of(file), 0).is_some(),
            }
        })
    }

    /// Locks the first group of `client` whose handle is at least `handle`, if there is one.
    pub fn try_group(&self, client: u64, handle: u32) -> Result<Option<Group<'a>>, Busy> {
        // SAFETY: The file is on the list.
        match self
            .files()
            .find(|&file| unsafe { (*file).client_id } == client)
        {
            // SAFETY: The file is on the list, so its pool stays.
            Some(file) => unsafe { Group::try_lock(self.panthor, self.groups_of(file), handle) },
            None => Ok(None),
        }
    }
}
