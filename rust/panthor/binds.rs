// SPDX-License-Identifier: GPL-2.0

//! The queue in which an address space's asynchronous VM_BIND operations wait.

use super::clients::Clients;
use super::layout;
use super::locking::{first_entry, spin_lock, TracedSpinLockGuard};
use crate::kapi::bindings;
use core::iter;

/// The queue of a VM that cannot be destroyed until this is dropped. Do not sleep meanwhile.
///
/// # Invariants
///
/// This task holds the lock of the pool that has `vm`. A VM is complete before it joins its pool, and
/// Panthor takes it out before it drops the pool's reference.
pub struct BindQueue<'a> {
    pub(super) vm: *mut layout::panthor_vm,
    handle: u8,
    _pool: TracedSpinLockGuard<'a>,
}

impl Clients<'_> {
    /// Locks the first queue of `client` that seems to have jobs, from the VM with `handle` on.
    pub fn bind_queue(&self, client: u64, handle: u32) -> Option<BindQueue<'_>> {
        // SAFETY: The file is on the list.
        unsafe { self.bind_queue_of(self.find(client)?, handle) }
    }

    /// Iterates over the id and the pid of each client that seems to have a queue with jobs.
    pub fn with_binds(&self) -> impl Iterator<Item = (u64, u32)> + '_ {
        self.files().filter_map(|file| {
            // SAFETY: The file is on the list, whose lock also guards its `pid`.
            unsafe {
                self.bind_queue_of(file, 0)?;
                Some((
                    (*file).client_id,
                    bindings::pid_nr((*file).pid).unsigned_abs(),
                ))
            }
        })
    }

    /// # Safety
    ///
    /// `file` is on the list.
    unsafe fn bind_queue_of(
        &self,
        file: *mut bindings::drm_file,
        handle: u32,
    ) -> Option<BindQueue<'_>> {
        // SAFETY: An open file has Panthor's data and a pool, whose lock is never taken in an
        // interrupt and keeps its 32 VMs or fewer. The heads of their lists are only compared.
        unsafe {
            let pool = &raw mut (*(*(*file).driver_priv.cast::<layout::panthor_file>()).vms).xa;
            let lock = spin_lock(&raw mut (*pool).xa_lock, c"vms");
            let first = |from| first_entry::<layout::panthor_vm>(pool, from);
            let has_jobs = |&(_, vm): &(u32, *mut layout::panthor_vm)| {
                let started = &raw mut (*vm).sched.pending_list;
                !(&raw const (*vm).entity.job_queue.head)
                    .read_volatile()
                    .is_null()
                    || (&raw const (*started).next).read_volatile() != started
            };
            let mut vms = iter::successors(first(handle), |&(handle, _)| first(handle + 1));
            let (handle, vm) = vms.find(has_jobs)?;
            // INVARIANT: It is found under the lock.
            Some(BindQueue {
                vm,
                handle: handle.try_into().ok()?,
                _pool: lock,
            })
        }
    }
}

impl BindQueue<'_> {
    /// Returns the number by which the client knows the VM.
    pub fn handle(&self) -> u8 {
        self.handle
    }

    /// Returns a number that no other queue or group has had.
    pub fn identity(&self) -> u64 {
        // SAFETY: The VM is live, and its entity's fence context is constant.
        unsafe { (*self.vm).entity.fence_context }
    }
}
