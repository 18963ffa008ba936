// SPDX-License-Identifier: GPL-2.0

//! What is seen of a job as it is submitted.

/// A job for one of the GPU's command streams.
#[derive(Clone, Copy)]
pub struct QueuedJob {
    /// The context and the number of the fence that user space gets.
    pub finished: (u64, u64),
    /// The call that submits this job has no further job for its queue.
    pub is_last: bool,
    /// The size of the job's stream in bytes. A job of size 0 only waits for fences or signals one.
    pub size: u32,
}
