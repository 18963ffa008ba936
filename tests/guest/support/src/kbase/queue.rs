// SPDX-License-Identifier: GPL-2.0

//! KCPU queues.

use super::abi::{self, Command, Operation};
use super::{Context, Object, SyncFile};
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

/// A queue, which is deleted when this is dropped.
#[derive(Debug)]
pub struct Queue {
    context: Context,
    id: u8,
    is_owned: bool,
}

impl Queue {
    pub(crate) fn adopt(context: Context, id: u8) -> Self {
        Self {
            context,
            id,
            is_owned: true,
        }
    }

    /// Returns its number in its context.
    pub fn id(&self) -> u8 {
        self.id
    }

    /// Returns its name in `csf_sync`, such as `KCPU-0-1`.
    pub fn name(&self) -> String {
        format!("KCPU-{}-{}", self.context.id(), self.id)
    }

    /// Leaves the queue to be deleted with its context, and returns its id.
    pub fn leave(mut self) -> u8 {
        self.is_owned = false;
        self.id
    }

    /// Enqueues any command.
    #[inline]
    pub fn enqueue(&self, command: &Command) -> io::Result<()> {
        self.context.enqueue(self.id, command)
    }

    /// FENCE_SIGNAL.
    #[inline]
    pub fn fence_signal(&self) -> io::Result<SyncFile> {
        let mut fence = abi::Fence::default();
        self.enqueue(&Command::with_fence(abi::FENCE_SIGNAL, &mut fence))?;
        // SAFETY: The kernel has just given us this descriptor.
        Ok(unsafe { OwnedFd::from_raw_fd(fence.fd) }.into())
    }

    /// FENCE_WAIT.
    #[inline]
    pub fn fence_wait(&self, sync_file: impl AsFd) -> io::Result<()> {
        let mut fence = abi::Fence {
            fd: sync_file.as_fd().as_raw_fd(),
            stream_fd: -1,
        };
        self.enqueue(&Command::with_fence(abi::FENCE_WAIT, &mut fence))
    }

    /// CQS_WAIT, until the 32-bit `object` is above `value`.
    #[inline]
    pub fn cqs_wait(&self, object: Object<'_>, value: u32) -> io::Result<()> {
        let waits = [abi::Wait {
            addr: object.address(),
            val: value,
            padding: 0,
        }];
        self.enqueue(&Command::new(abi::CQS_WAIT, &waits))
    }

    /// CQS_SET, which adds 1 to the 32-bit `object`.
    #[inline]
    pub fn cqs_set(&self, object: Object<'_>) -> io::Result<()> {
        self.enqueue(&Command::new(abi::CQS_SET, &[object.address()]))
    }

    /// CQS_WAIT_OPERATION. Bit `i` of `inherit_err_flags` takes over the error of object `i`.
    #[inline]
    pub fn wait(&self, operations: &[Operation], inherit_err_flags: u32) -> io::Result<()> {
        self.enqueue(&Command {
            inherit_err_flags,
            ..Command::new(abi::CQS_WAIT_OPERATION, operations)
        })
    }

    /// CQS_SET_OPERATION.
    #[inline]
    pub fn set(&self, operations: &[Operation]) -> io::Result<()> {
        self.enqueue(&Command::new(abi::CQS_SET_OPERATION, operations))
    }

    /// ERROR_BARRIER.
    pub fn error_barrier(&self) -> io::Result<()> {
        self.enqueue(&Command::new::<u8>(abi::ERROR_BARRIER, &[]))
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if self.is_owned {
            // It fails only if the queue was deleted by its id.
            let _ = self.context.delete_queue(self.id);
        }
    }
}
