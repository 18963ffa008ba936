// SPDX-License-Identifier: GPL-2.0

//! An address space, and the buffers that are mapped in it.

use super::buffers::Buffer;
use super::layout;
use super::locking::{try_lock, Busy, TracedMutexGuard};
use crate::kapi::bindings;
use core::marker::PhantomData;
use core::ops::Range;
use kernel::container_of;

/// An address space.
///
/// # Invariants
///
/// The pointer is that of a VM which lives for `'a`.
#[derive(Clone, Copy)]
pub struct Vm<'a>(*mut layout::panthor_vm, PhantomData<&'a ()>);

impl<'a> Vm<'a> {
    /// # Safety
    ///
    /// `raw` is a VM that lives for `'a`.
    pub(super) unsafe fn new(raw: *mut layout::panthor_vm) -> Self {
        // INVARIANT: By the caller's promise.
        Self(raw, PhantomData)
    }

    /// Returns a number that no other address space has had: the fence context of its queue of binds.
    pub fn identity(self) -> u64 {
        // SAFETY: The VM is live. Panthor sets up that queue before anyone else can reach the VM, and
        // the number then stays as it is.
        unsafe { (*self.0).entity.fence_context }
    }

    /// Says whether it has had a page fault since it was last enabled.
    pub fn has_faulted(self) -> bool {
        // SAFETY: It is live. The flag changes under a lock that we do not hold.
        unsafe { (&raw const (*self.0).unhandled_fault).read_volatile() }
    }

    /// Keeps all that is mapped from being unmapped or evicted.
    pub fn try_mappings(self) -> Result<Mappings<'a>, Busy> {
        Ok(Mappings {
            vm: self,
            // SAFETY: The mutex lives as long as the VM.
            _operations: unsafe { try_lock(&raw mut (*self.0).op_lock, c"vm") }?,
        })
    }
}

/// The mappings and the page tables of an address space, which stay until this is dropped.
pub struct Mappings<'a> {
    vm: Vm<'a>,
    _operations: TracedMutexGuard<'a>,
}

impl Mappings<'_> {
    /// Returns the physical address of the top table.
    pub fn root_table(&self) -> u64 {
        // SAFETY: The VM is live, and its root table is constant.
        unsafe { bindings::virt_to_phys((*self.vm.0).root_page_table) }
    }

    /// Returns the last mapping that starts at or below `address`, and the first that starts above.
    pub fn around(&self, address: u64) -> [Option<Mapping<'_>>; 2] {
        let mut found = [None, None];
        // SAFETY: Our lock guards the tree, which is sorted by address, and all that is in it.
        unsafe {
            let mut node = (*self.vm.0).base.rb.tree.rb_root.rb_node;
            while !node.is_null() {
                let entry = container_of!(node, bindings::drm_gpuva, rb.node);
                let is_above = (*entry).va.addr > address;
                found[usize::from(is_above)] = Mapping::new(entry);
                node = match is_above {
                    true => (*node).rb_left,
                    false => (*node).rb_right,
                };
            }
        }
        found
    }
}

/// A buffer, or a part of one, in an address space.
///
/// # Invariants
///
/// The pointer is that of a mapping of a buffer. Its VM's `op_lock` is held for `'a`.
#[derive(Clone, Copy)]
pub struct Mapping<'a>(*mut layout::panthor_vma, PhantomData<&'a ()>);

/// How a [`Mapping`] may be used.
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "they are the flags of VM_BIND")]
pub struct MappingFlags {
    pub read_only: bool,
    pub no_execute: bool,
    pub uncached: bool,
    pub sparse: bool,
    /// It is listed, but has no pages.
    pub evicted: bool,
}

impl<'a> Mapping<'a> {
    /// # Safety
    ///
    /// `entry` is in the tree of one of Panthor's VMs, whose `op_lock` is held for the lifetime.
    pub(super) unsafe fn new(entry: *mut bindings::drm_gpuva) -> Option<Self> {
        // SAFETY: By the caller's promise. Only the entry that reserves the kernel's range has no
        // buffer, and only that one is no `panthor_vma`.
        unsafe {
            let has_buffer = !(*entry).gem.obj.is_null();
            // INVARIANT: As just said.
            has_buffer.then(|| Self(container_of!(entry, layout::panthor_vma, base), PhantomData))
        }
    }

    /// Returns the GPU addresses that it covers.
    pub fn addresses(self) -> Range<u64> {
        // SAFETY: The lock guards it.
        let (start, size) = unsafe { ((*self.0).base.va.addr, (*self.0).base.va.range) };
        start..start.saturating_add(size)
    }

    /// Returns how it may be used.
    pub fn flags(self) -> MappingFlags {
        use layout::{
            drm_panthor_vm_bind_op_flags_DRM_PANTHOR_VM_BIND_OP_MAP_NOEXEC as NO_EXECUTE,
            drm_panthor_vm_bind_op_flags_DRM_PANTHOR_VM_BIND_OP_MAP_READONLY as READ_ONLY,
            drm_panthor_vm_bind_op_flags_DRM_PANTHOR_VM_BIND_OP_MAP_SPARSE as SPARSE,
            drm_panthor_vm_bind_op_flags_DRM_PANTHOR_VM_BIND_OP_MAP_UNCACHED as UNCACHED,
        };
        // SAFETY: The lock guards them.
        let (flags, evicted) = unsafe { ((*self.0).flags, (*self.0).evicted) };
        let has = |flag: layout::drm_panthor_vm_bind_op_flags| flags & flag.unsigned_abs() != 0;
        MappingFlags {
            read_only: has(READ_ONLY),
            no_execute: has(NO_EXECUTE),
            uncached: has(UNCACHED),
            sparse: has(SPARSE),
            evicted,
        }
    }

    /// Returns the buffer that it maps.
    pub fn buffer(self) -> Buffer<'a> {
        // SAFETY: The mapping holds a reference to its buffer, which is one of Panthor's.
        unsafe { Buffer::new((*self.0).base.gem.obj) }
    }
}
