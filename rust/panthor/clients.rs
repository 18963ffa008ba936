// SPDX-License-Identifier: GPL-2.0

//! The open files of Panthor's DRM device.

use super::device::Panthor;
use super::group::{self, Group};
use super::layout;
use super::locking::{nodes, try_lock, Busy, TracedMutexGuard};
use crate::kapi::bindings;
use kernel::container_of;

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

impl Panthor {
    /// Keeps clients from coming and going.
    pub fn try_clients(&self) -> Result<Clients<'_>, Busy> {
        Ok(Clients {
            panthor: self,
            // SAFETY: The mutex lasts as long as the device.
            _list: unsafe { try_lock(&raw mut (*self.0).base.filelist_mutex, c"clients") }?,
        })
    }
}

/// The list of clients, locked.
pub struct Clients<'a> {
    panthor: &'a Panthor,
    _list: TracedMutexGuard<'a>,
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
        let id = |file: *mut bindings::drm_file| unsafe { (*file).client_id };
        match self.files().find(|&file| id(file) == client) {
            // SAFETY: The file is on the list, so its pool stays.
            Some(file) => unsafe { Group::try_lock(self.panthor, self.groups_of(file), handle) },
            None => Ok(None),
        }
    }
}
