// SPDX-License-Identifier: GPL-2.0

//! Panthor's clients, and the contexts in which the module shows them.

use crate::debugfs::Context;
use crate::model::{self, power, Client, GroupState};
use crate::{wait_for, PATIENCE};
use gpu_stream::Assembler;
use panthor_client::{Group, Job};

/// Starts a stream.
pub fn code() -> Assembler {
    Assembler::new()
}

/// Waits until the process `pid` has exactly one context, and returns it.
#[track_caller]
pub fn context_of(pid: u32) -> Context {
    wait_for(&format!("pid {pid} to have one context"), || {
        <[_; 1]>::try_from(Context::of(pid)).ok().map(|[only]| only)
    })
}

/// Waits until no context of this process is left, so that the next one is unmistakable.
#[track_caller]
pub fn start_afresh() {
    crate::wait_until("earlier contexts and groups to go", || {
        Context::of(std::process::id()).is_empty() && model::groups().is_empty()
    });
}

/// Opens the GPU as its only client, and returns the client with its context.
#[track_caller]
pub fn open() -> (Client, Context) {
    start_afresh();
    let Program { client, context } = Program::open();
    (client, context)
}

/// A Panthor client, and its context.
pub struct Program {
    /// The client.
    pub client: Client,
    /// Its directory in debugfs.
    pub context: Context,
}

impl Program {
    /// Opens the GPU, beside any other clients. Contexts are numbered as they come, and so this
    /// client's is the newest.
    #[track_caller]
    pub fn open() -> Self {
        let newest = || Context::of(std::process::id()).pop();
        let (before, client) = (newest(), Client::open());
        let context = wait_for("a context", || {
            newest().filter(|&newest| Some(newest) > before)
        });
        Self { client, context }
    }

    /// Returns what the names of the queues of `group` start with.
    pub fn name(&self, group: &Group) -> String {
        group_name(self.context, group)
    }
}

/// Returns what the names of the queues of `group`, which belongs to `context`, start with.
pub fn group_name(context: Context, group: &Group) -> String {
    format!("GPU-{}-{}", context.id, group.handle())
}

/// Waits until Panthor has ended `job` for taking too long.
#[track_caller]
pub fn wait_for_timeout(job: &Job) {
    let error = job.wait(PATIENCE).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ETIMEDOUT));
}

/// Whether a hang is looked at with the GPU on or off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    /// On, with the groups on slots and their status words fresh.
    Awake,
    /// Runtime-suspended.
    Asleep,
}

impl Power {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Awake, Self::Asleep];

    /// Brings the blocked group `id` to this state, and calls `look` with the truth about it.
    #[track_caller]
    pub fn during<T>(self, id: u64, look: impl FnOnce(GroupState) -> T) -> T {
        let awake = (self == Self::Awake).then(power::keep_awake);
        if awake.is_none() {
            power::wait_until_asleep();
        }
        let state = model::wait_for_group("the group to settle", |group| {
            let is_fresh = group.queues.iter().all(|queue| queue.status_is_fresh);
            group.id == id && is_fresh && group.slot.is_some() == awake.is_some()
        });
        look(state)
    }
}
