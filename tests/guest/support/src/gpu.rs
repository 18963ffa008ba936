// SPDX-License-Identifier: GPL-2.0

//! What the GPU's guest tests share. Everything here panics on failure.

mod dump;
mod truth;

pub use dump::{Dump, Line};
pub use truth::{assert_blocked_as, assert_predicted, behaviours};

use gpu_stream::{Assembler, Width};
use guest_model::{self as model, power, Client, Code, GroupState};
use guest_support::debugfs::Context;
use guest_support::{wait_for, PATIENCE};
use panthor_client::{Group, Job, Object};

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
    guest_support::wait_until("earlier contexts and groups to go", || {
        Context::of(std::process::id()).is_empty() && model::groups().is_empty()
    });
}

/// Opens the GPU, and returns the client with its context.
#[track_caller]
pub fn open() -> (Client, Context) {
    start_afresh();
    (Client::open(), context_of(std::process::id()))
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

/// A group whose one job waits for a gate, and then sets another object.
pub struct Hang {
    /// The group.
    pub group: Group,
    /// What it waits for.
    pub gate: Object,
    /// The model's number for the group.
    pub id: u64,
    job: Job,
}

impl Hang {
    /// Submits the job, and waits until it is blocked.
    #[track_caller]
    pub fn new(client: &Client) -> Self {
        let (group, [gate, next]) = (client.group(1), client.objects(Width::Bits32));
        let job = group.submit(0, code().wait_above(&gate, 0).set_now(&next, 7));
        let id = model::wait_until_blocked_on(gate.address()).id;
        Self {
            group,
            gate,
            id,
            job: job.unwrap(),
        }
    }

    /// Checks that `context` shows it as it is, under `power`.
    #[track_caller]
    pub fn assert_shown(&self, context: Context, power: Power) {
        let (state, dump) = power.during(self.id, |state| (state, Dump::read(context)));
        let lines = dump.queue(self.group.handle(), 0);
        assert_blocked_as(&lines, &state, 0);
        assert_eq!(lines.len(), 3, "{dump}");
    }

    /// Opens the gate, and waits for the job to succeed.
    #[track_caller]
    pub fn release(&self, client: &Client) {
        client.signal(&self.gate, 1);
        self.job.wait(PATIENCE).unwrap();
    }
}
