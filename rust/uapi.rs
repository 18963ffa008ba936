// SPDX-License-Identifier: GPL-2.0

//! The definitions of `include/uapi/mali_csf_sync.h`, ready to be copied from and to user space.

use super::bindings;
use kernel::transmute::{AsBytes, FromBytes};

pub use bindings::{
    BASEP_CONTEXT_CREATE_KERNEL_FLAGS, BASEP_CQS_DATA_TYPE_U32, BASEP_CQS_DATA_TYPE_U64,
    BASEP_CQS_SET_OPERATION_ADD, BASEP_CQS_SET_OPERATION_SET, BASEP_CQS_WAIT_OPERATION_GT,
    BASEP_CQS_WAIT_OPERATION_LE, BASEP_KCPU_CQS_MAX_NUM_OBJS, BASE_CSF_NOTIFICATION_EVENT,
    BASE_KCPU_COMMAND_TYPE_CQS_SET, BASE_KCPU_COMMAND_TYPE_CQS_SET_OPERATION,
    BASE_KCPU_COMMAND_TYPE_CQS_WAIT, BASE_KCPU_COMMAND_TYPE_CQS_WAIT_OPERATION,
    BASE_KCPU_COMMAND_TYPE_ERROR_BARRIER, BASE_KCPU_COMMAND_TYPE_FENCE_SIGNAL,
    BASE_KCPU_COMMAND_TYPE_FENCE_WAIT, BASE_KCPU_COMMAND_TYPE_JIT_ALLOC,
    BASE_KCPU_COMMAND_TYPE_JIT_FREE, BASE_MEM_CACHED_CPU, BASE_MEM_COHERENT_LOCAL,
    BASE_MEM_COHERENT_SYSTEM, BASE_MEM_COOKIE_COUNT, BASE_MEM_CSF_EVENT,
    BASE_MEM_FIRST_COOKIE_PAGE, BASE_MEM_FIXABLE, BASE_MEM_FIXED, BASE_MEM_FLAGS_NR_BITS,
    BASE_MEM_GROW_ON_GPF, BASE_MEM_IMPORT_TYPE_UMM, BASE_MEM_IMPORT_TYPE_USER_BUFFER,
    BASE_MEM_NEED_MMAP, BASE_MEM_PROT_CPU_RD, BASE_MEM_PROT_CPU_WR, BASE_MEM_PROT_GPU_EX,
    BASE_MEM_PROT_GPU_RD, BASE_MEM_PROT_GPU_WR, BASE_MEM_SAME_VA, BASE_MEM_TRACKING_PAGE,
    BASE_MEM_USER_REG_PAGE, BASE_SYNCSET_OP_CSYNC, BASE_SYNCSET_OP_MSYNC, BASE_UK_VERSION_MAJOR,
    BASE_UK_VERSION_MINOR, KBASE_CODE_CS_EVENT_SIGNAL, KBASE_CODE_FENCE_VALIDATE,
    KBASE_CODE_GET_CONTEXT_ID, KBASE_CODE_KCPU_QUEUE_CREATE, KBASE_CODE_KCPU_QUEUE_DELETE,
    KBASE_CODE_KCPU_QUEUE_ENQUEUE, KBASE_CODE_MEM_ALLOC, KBASE_CODE_MEM_ALLOC_EX,
    KBASE_CODE_MEM_FREE, KBASE_CODE_MEM_IMPORT, KBASE_CODE_MEM_SYNC, KBASE_CODE_SET_FLAGS,
    KBASE_CODE_STREAM_CREATE, KBASE_CODE_VERSION_CHECK, KBASE_CODE_VERSION_CHECK_RESERVED,
    KBASE_IOCTL_TYPE,
};

/// Exports structures that are plain bytes, checking each against the sum of its members' sizes.
macro_rules! plain_structures {
    ($($name:ident: $size:literal,)*) => {$(
        pub use bindings::$name;
        kernel::static_assert!(size_of::<$name>() == $size);
        // SAFETY: It holds only integers, so any bytes are a value.
        unsafe impl FromBytes for $name {}
        // SAFETY: Its members fill it, so it has no padding.
        unsafe impl AsBytes for $name {}
    )*};
}

plain_structures! {
    base_cqs_set: 8,
    base_cqs_set_operation_info: 24,
    base_cqs_wait_info: 16,
    base_cqs_wait_operation_info: 24,
    base_csf_notification: 64,
    base_fence: 8,
    kbase_ioctl_fence_validate: 4,
    kbase_ioctl_get_context_id: 4,
    kbase_ioctl_kcpu_queue_delete: 8,
    kbase_ioctl_kcpu_queue_enqueue: 16,
    kbase_ioctl_kcpu_queue_new: 8,
    kbase_ioctl_mem_free: 8,
    kbase_ioctl_mem_sync: 32,
    kbase_ioctl_set_flags: 4,
    kbase_ioctl_stream_create: 32,
    kbase_ioctl_version_check: 4,
    kbase_mem_alloc_ex_in: 64,
    kbase_mem_alloc_in: 32,
    kbase_mem_alloc_out: 16,
    kbase_mem_import_in: 24,
    kbase_mem_import_out: 24,
}

/// A `struct base_kcpu_command` that was copied in, so every member of its union is initialised.
#[repr(transparent)]
pub struct RawCommand(bindings::base_kcpu_command);

// SAFETY: It holds only integers, so any bytes are a value.
unsafe impl FromBytes for RawCommand {}

impl RawCommand {
    /// Returns the command's type, unless the bytes that must be zero are not.
    pub fn kind(&self) -> Option<u8> {
        (self.0.padding == [0; 7]).then_some(self.0.type_)
    }

    /// Returns the payload as that of a fence command.
    pub fn fence(&self) -> bindings::base_kcpu_command_fence_info {
        // SAFETY: All of the union is initialised, and the member holds only integers.
        unsafe { self.0.info.fence }
    }

    /// Returns the payload as that of either kind of CQS wait.
    pub fn cqs_wait(&self) -> bindings::base_kcpu_command_cqs_wait_info {
        // SAFETY: As in `fence`.
        unsafe { self.0.info.cqs_wait }
    }

    /// Returns the payload as that of either kind of CQS set.
    pub fn cqs_set(&self) -> bindings::base_kcpu_command_cqs_set_info {
        // SAFETY: As in `fence`.
        unsafe { self.0.info.cqs_set }
    }
}
