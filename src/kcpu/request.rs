// SPDX-License-Identifier: GPL-2.0

//! Reading a command from the calling program. The errors, odd ones included, are kbase's.

use super::object::{Access, Accesses};
use super::timeline::Timeline;
use super::user;
use crate::analysis::snapshot::{SyncOp, Width};
use crate::kapi::compat::EOPNOTSUPP;
use crate::kapi::dma_fence::{DriverFenceAllocation, Fence};
use crate::kapi::sync_file::{self, SyncFileReservation};
use crate::kapi::uapi::*;
use kernel::prelude::*;
use kernel::sync::aref::ARef;
use kernel::transmute::FromBytes;

/// A valid command, with all that it needs to run.
pub(super) struct Request {
    /// Its `BASE_KCPU_COMMAND_TYPE_*`.
    pub(super) kind: u8,
    pub(super) payload: Payload,
}

/// What a [`Request`] asks for.
pub(super) enum Payload {
    FenceSignal(NewFence),
    FenceWait(ARef<Fence>),
    CqsWait(Accesses),
    CqsSet(Accesses),
    ErrorBarrier,
}

/// All that a FENCE_SIGNAL needs to make its fence. The number of the reserved descriptor has
/// already been written to the program.
pub(super) struct NewFence {
    pub(super) memory: DriverFenceAllocation<Timeline>,
    pub(super) file: SyncFileReservation,
    /// Where the number was written, and what was there before, for [`Request::undo`].
    argument: UserPtr,
    overwritten: base_fence,
}

impl Request {
    #[inline]
    pub(super) fn read(from: UserPtr) -> Result<Self> {
        let raw: RawCommand = user::read(from)?;
        let kind = raw.kind().ok_or(EINVAL)?;
        let payload = match kind.into() {
            BASE_KCPU_COMMAND_TYPE_FENCE_SIGNAL => {
                Payload::FenceSignal(NewFence::new(user::pointer(raw.fence().fence))?)
            }
            BASE_KCPU_COMMAND_TYPE_FENCE_WAIT => {
                let fence = user::read::<base_fence>(user::pointer(raw.fence().fence));
                let fence = sync_file::import(fence.map_err(|_| ENOMEM)?.basep.fd);
                Payload::FenceWait(fence.map_err(|_| ENOENT)?)
            }
            BASE_KCPU_COMMAND_TYPE_CQS_WAIT => read_wait::<base_cqs_wait_info>(&raw)?,
            BASE_KCPU_COMMAND_TYPE_CQS_WAIT_OPERATION => {
                read_wait::<base_cqs_wait_operation_info>(&raw)?
            }
            BASE_KCPU_COMMAND_TYPE_CQS_SET => read_set::<base_cqs_set>(&raw)?,
            BASE_KCPU_COMMAND_TYPE_CQS_SET_OPERATION => {
                read_set::<base_cqs_set_operation_info>(&raw)?
            }
            BASE_KCPU_COMMAND_TYPE_ERROR_BARRIER => Payload::ErrorBarrier,
            BASE_KCPU_COMMAND_TYPE_JIT_ALLOC | BASE_KCPU_COMMAND_TYPE_JIT_FREE => {
                return Err(EOPNOTSUPP)
            }
            // This includes MAP_IMPORT and the UNMAP_IMPORTs, since an import is always pinned.
            _ => return Err(EINVAL),
        };
        Ok(Self { kind, payload })
    }

    /// Drops a request that was refused, and leaves the program's memory as it was.
    pub(super) fn undo(self) {
        if let Payload::FenceSignal(fence) = self.payload {
            // This fails only if the program has given up that memory meanwhile.
            let _ = user::write(fence.argument, &fence.overwritten);
        }
    }
}

impl NewFence {
    #[inline]
    fn new(argument: UserPtr) -> Result<Self> {
        let fence = Self {
            overwritten: user::read(argument)?,
            memory: DriverFenceAllocation::new(GFP_KERNEL_ACCOUNT)?,
            file: SyncFileReservation::new()?,
            argument,
        };
        let mut reply = fence.overwritten;
        reply.basep.fd = fence.file.fd() as i32;
        user::write(argument, &reply)?;
        Ok(fence)
    }
}

#[inline]
fn read_wait<T: Element>(raw: &RawCommand) -> Result<Payload> {
    let info = raw.cqs_wait();
    read_accesses::<T>(info.objs, info.nr_objs, info.inherit_err_flags).map(Payload::CqsWait)
}

#[inline]
fn read_set<T: Element>(raw: &RawCommand) -> Result<Payload> {
    let info = raw.cqs_set();
    read_accesses::<T>(info.objs, info.nr_objs, 0).map(Payload::CqsSet)
}

#[inline]
fn read_accesses<T: Element>(array: u64, count: u32, inherit: u32) -> Result<Accesses> {
    let read = |index: u32| {
        let from = user::pointer(array).wrapping_byte_add(index as usize * size_of::<T>());
        let element: T = user::read(from).map_err(|_| ENOMEM)?;
        let mut access = element.decode()?;
        access.inherits_error = inherit & (1 << index) != 0;
        Ok::<_, Error>(access)
    };
    match count {
        1 => read(0).map(Accesses::One),
        2..=BASEP_KCPU_CQS_MAX_NUM_OBJS => {
            let mut accesses = KVec::with_capacity(count as usize, GFP_KERNEL_ACCOUNT)?;
            for index in 0..count {
                accesses.push_within_capacity(read(index)?)?;
            }
            Ok(Accesses::Many(accesses))
        }
        _ => Err(EINVAL),
    }
}

/// An element of a CQS command's array.
trait Element: FromBytes {
    fn decode(&self) -> Result<Access>;
}

#[inline]
fn access(address: u64, data_type: u32, op: SyncOp, argument: u64) -> Result<Access> {
    // An object is twice as large as its value, and aligned to its size.
    let width = match data_type {
        BASEP_CQS_DATA_TYPE_U32 if address % 8 == 0 => Width::Bits32,
        BASEP_CQS_DATA_TYPE_U64 if address % 16 == 0 => Width::Bits64,
        _ => return Err(EINVAL),
    };
    Ok(Access {
        address,
        argument,
        op,
        width,
        inherits_error: false,
    })
}

impl Element for base_cqs_wait_info {
    fn decode(&self) -> Result<Access> {
        let argument = self.val.into();
        access(self.addr, BASEP_CQS_DATA_TYPE_U32, SyncOp::WaitGt, argument)
    }
}

impl Element for base_cqs_set {
    fn decode(&self) -> Result<Access> {
        access(self.addr, BASEP_CQS_DATA_TYPE_U32, SyncOp::Increment, 1)
    }
}

impl Element for base_cqs_wait_operation_info {
    fn decode(&self) -> Result<Access> {
        let op = match self.operation.into() {
            BASEP_CQS_WAIT_OPERATION_LE => SyncOp::WaitLe,
            BASEP_CQS_WAIT_OPERATION_GT => SyncOp::WaitGt,
            _ => SyncOp::WaitUnknown,
        };
        access(self.addr, self.data_type.into(), op, self.val)
    }
}

impl Element for base_cqs_set_operation_info {
    fn decode(&self) -> Result<Access> {
        let op = match self.operation.into() {
            BASEP_CQS_SET_OPERATION_ADD => SyncOp::Add,
            BASEP_CQS_SET_OPERATION_SET => SyncOp::Set,
            _ => SyncOp::UpdateUnknown,
        };
        let mut access = access(self.addr, self.data_type.into(), op, self.val)?;
        access.argument &= access.width.max_value();
        Ok(access)
    }
}
