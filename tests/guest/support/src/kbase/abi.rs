// SPDX-License-Identifier: GPL-2.0

//! kbase's numbers and layouts. They do not come from the module's header, so that they test it.

#![expect(missing_docs, reason = "the names are kbase's")]

pub const VERSION_CHECK: u32 = 0xc004_8034;
pub const VERSION_CHECK_RESERVED: u32 = 0xc004_8000;
pub const SET_FLAGS: u32 = 0x4004_8001;
pub const MEM_ALLOC: u32 = 0xc020_8005;
pub const MEM_FREE: u32 = 0x4008_8007;
pub const MEM_SYNC: u32 = 0x4020_800f;
pub const GET_CONTEXT_ID: u32 = 0x8004_8011;
pub const MEM_IMPORT: u32 = 0xc018_8016;
pub const STREAM_CREATE: u32 = 0x4020_8018;
pub const FENCE_VALIDATE: u32 = 0x4004_8019;
pub const CS_EVENT_SIGNAL: u32 = 0x0000_802c;
pub const KCPU_QUEUE_CREATE: u32 = 0x8008_802d;
pub const KCPU_QUEUE_DELETE: u32 = 0x4008_802e;
pub const KCPU_QUEUE_ENQUEUE: u32 = 0x4010_802f;
pub const MEM_ALLOC_EX: u32 = 0xc040_803b;

/// The usual flags of event memory.
pub const EVENT_MEMORY: u64 = 0x8200f;
/// The usual flags of an import.
pub const IMPORTED_MEMORY: u64 = 0xf;
pub const IMPORT_TYPE_UMM: u64 = 2;

pub const FENCE_SIGNAL: u8 = 0;
pub const FENCE_WAIT: u8 = 1;
pub const CQS_WAIT: u8 = 2;
pub const CQS_SET: u8 = 3;
pub const CQS_WAIT_OPERATION: u8 = 4;
pub const CQS_SET_OPERATION: u8 = 5;
pub const ERROR_BARRIER: u8 = 12;

pub const LE: u8 = 0;
pub const GT: u8 = 1;
pub const ADD: u8 = 0;
pub const SET: u8 = 1;
pub const U32: u8 = 0;
pub const U64: u8 = 1;

/// The reply to MEM_IMPORT.
#[derive(Clone, Copy, Debug)]
pub struct Imported {
    pub flags: u64,
    pub cookie: u64,
    pub pages: u64,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Enqueue {
    pub addr: u64,
    pub nr_commands: u32,
    pub id: u8,
    pub padding: [u8; 3],
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Command {
    pub kind: u8,
    pub padding: [u8; 7],
    /// The address of the fence or of the objects.
    pub pointer: u64,
    pub nr_objs: u32,
    pub inherit_err_flags: u32,
}

impl Command {
    /// Makes a command that points at `items`, which must outlive its enqueueing.
    #[inline]
    pub fn new<T>(kind: u8, items: &[T]) -> Self {
        Self {
            kind,
            pointer: items.as_ptr() as u64,
            nr_objs: items.len() as u32,
            ..Self::default()
        }
    }

    /// Makes a command that points at `fence`, which must outlive its enqueueing.
    #[inline]
    pub fn with_fence(kind: u8, fence: &mut Fence) -> Self {
        Self {
            kind,
            pointer: std::ptr::from_mut(fence) as u64,
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Fence {
    pub fd: i32,
    pub stream_fd: i32,
}

/// An element of CQS_WAIT. One of CQS_SET is a bare address.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Wait {
    pub addr: u64,
    pub val: u32,
    pub padding: u32,
}

/// An element of CQS_WAIT_OPERATION or CQS_SET_OPERATION.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Operation {
    pub addr: u64,
    pub val: u64,
    pub operation: u8,
    pub data_type: u8,
    pub padding: [u8; 6],
}
