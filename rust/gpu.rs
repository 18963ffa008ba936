// SPDX-License-Identifier: GPL-2.0

//! A Mali CSF GPU that another driver owns, for as long as that driver is bound.
//!
//! Nothing here links to DRM or to the driver, so the module loads and stays loaded without them.

#[cfg(panthor_records)]
mod function_probe;
#[cfg(CONFIG_TRACEPOINTS)]
mod job_probe;
mod notifier;
mod registers;

pub use notifier::Registration;
pub use registers::Awake;

use super::bindings;
#[cfg(panthor_records)]
use super::panthor::Panthor;
use core::ptr;
use kernel::prelude::*;
use kernel::sync::{aref::ARef, new_mutex, Arc, Mutex, MutexGuard};
use kernel::{device, platform};

/// Something that the driver did. Each may also be told when nothing happened.
#[derive(Clone, Copy)]
pub enum Event {
    /// The driver was bound or unbound, or a client came, went or changed hands.
    Clients,
    /// A job is about to be queued, or to be written to its ring.
    Job,
    /// A stream has faulted.
    Fault,
    /// A group has been ended, and the fences of its jobs may have failed.
    GroupEnded,
}

/// Hears of [`Event`]s.
pub trait Listener: Send + Sync + 'static {
    /// Runs inside the driver, with its locks held and perhaps with interrupts off.
    fn notify(&self, event: Event);
}

/// What its user keeps beside a [`Bound`] GPU, until the driver is unbound.
pub trait Companion: Send + Unpin + Sized + 'static {
    /// Called when the driver has been bound. It may wait for memory.
    fn new(gpu: &Bound) -> Result<Self>;
}

/// Why Panthor's records are not read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoRecords {
    /// The [`Registration`] was told not to.
    Declined,
    /// The module was built without Panthor's source, or for a kernel that cannot be probed.
    NotBuilt,
    /// The driver is not Panthor.
    OtherDriver,
    /// It is not the Panthor whose source the module was built with.
    OtherBuild,
    /// The kernel refused a probe.
    NoProbes,
}

/// Without Panthor's source there is never a Panthor.
#[cfg(not(panthor_records))]
pub enum Panthor {}

/// The GPU with its driver.
///
/// # Invariants
///
/// The driver stays bound to `node` for as long as this exists.
pub struct Bound {
    node: ARef<platform::Device>,
    registers: registers::Mapping,
    panthor: Result<Panthor, NoRecords>,
    /// System suspend powers the GPU down whoever holds a runtime PM reference.
    system_is_sleeping: bool,
    #[cfg(CONFIG_TRACEPOINTS)]
    _job_probe: Option<job_probe::JobProbe>,
    #[cfg(panthor_records)]
    _function_probes: KVec<Pin<KBox<function_probe::FunctionProbe>>>,
}

impl Bound {
    /// # Safety
    ///
    /// A driver is bound to `node`, and the result is dropped before it is unbound.
    #[cfg_attr(not(CONFIG_TRACEPOINTS), expect(unused_variables))]
    unsafe fn new(
        node: &platform::Device,
        read_records: bool,
        listener: &Arc<dyn Listener>,
    ) -> Result<Self> {
        #[cfg(not(panthor_records))]
        let panthor = Err(NoRecords::NotBuilt);
        #[cfg(panthor_records)]
        // SAFETY: By the caller's promise.
        let panthor = unsafe { Panthor::behind(node) };

        #[cfg(CONFIG_TRACEPOINTS)]
        // SAFETY: The Panthor that we were built with runs on the scheduler that we were built with.
        let job_probe = unsafe {
            job_probe::JobProbe::new(panthor.is_ok().then(|| raw_device(node)), listener).ok()
        };

        #[cfg(panthor_records)]
        let mut function_probes = KVec::new();
        #[cfg(panthor_records)]
        let panthor = panthor.and_then(|panthor| {
            if read_records {
                let probes = function_probe::FunctionProbe::all(Panthor::EVENTS, listener).ok();
                function_probes = probes
                    .filter(|_| job_probe.is_some())
                    .ok_or(NoRecords::NoProbes)?;
            }
            Ok(panthor)
        });

        Ok(Self {
            node: node.into(),
            registers: registers::Mapping::new(node)?,
            panthor: if read_records {
                panthor
            } else {
                Err(NoRecords::Declined)
            },
            system_is_sleeping: false,
            #[cfg(CONFIG_TRACEPOINTS)]
            _job_probe: job_probe,
            #[cfg(panthor_records)]
            _function_probes: function_probes,
        })
    }

    /// Returns the device's name.
    pub fn name(&self) -> &CStr {
        AsRef::<device::Device>::as_ref(&*self.node).name()
    }

    /// Returns Panthor's records.
    pub fn panthor(&self) -> Result<&Panthor, NoRecords> {
        self.panthor.as_ref().map_err(|reason| *reason)
    }

    /// Keeps the GPU powered if it is, and never wakes it.
    pub fn if_awake(&self) -> Option<Awake<'_>> {
        if self.system_is_sleeping {
            return None;
        }
        // SAFETY: The mapping is that of the node, whose driver powers it through runtime PM. The
        // system cannot go to sleep without the lock that lends us `self`.
        unsafe { Awake::new(&self.node, &self.registers) }
    }

    /// Says whether the GPU is powered down, which writes its caches back.
    pub fn is_asleep(&self) -> bool {
        // SAFETY: We hold a reference to the device.
        unsafe { bindings::pm_runtime_suspended(raw_device(&self.node)) }
    }

    /// Says whether the GPU's page tables hold physical addresses, with no IOMMU in between.
    pub fn addresses_are_physical(&self) -> bool {
        // SAFETY: We hold a reference to the device.
        unsafe { bindings::dma_is_physical(raw_device(&self.node)) }
    }
}

pub(super) fn raw_device(node: &platform::Device) -> *mut bindings::device {
    // `Device` is transparent.
    ptr::from_ref::<device::Device>(node.as_ref())
        .cast_mut()
        .cast()
}

/// The place of the one GPU, which a [`Registration`] fills and empties.
#[pin_data]
pub struct Seat<T> {
    #[pin]
    occupant: Mutex<Option<(Bound, T)>>,
}

impl<T: Companion> Seat<T> {
    /// Creates an empty seat.
    pub fn new() -> Result<Arc<Self>> {
        let seat = pin_init!(Self {
            occupant <- new_mutex!(None, "Seat::occupant"),
        });
        Arc::pin_init(seat, GFP_KERNEL)
    }

    /// Says whether a driver is bound to a GPU.
    pub fn is_taken(&self) -> bool {
        self.occupant.lock().is_some()
    }

    /// Keeps the driver from being unbound, unless someone else is doing that.
    pub fn try_lock(&self) -> Option<SeatGuard<'_, T>> {
        self.occupant.try_lock().map(SeatGuard)
    }
}

/// The lock of a [`Seat`].
pub struct SeatGuard<'a, T>(MutexGuard<'a, Option<(Bound, T)>>);

impl<T: Unpin> SeatGuard<'_, T> {
    /// Returns the GPU, if a driver is bound to one.
    pub fn occupant(&mut self) -> Option<(&Bound, &mut T)> {
        (*self.0)
            .as_mut()
            .map(|(gpu, companion)| (&*gpu, companion))
    }
}
