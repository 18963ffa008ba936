// SPDX-License-Identifier: GPL-2.0

//! Following the GPU's driver as it is bound and unbound, and the system as it sleeps.

use super::{bindings, raw_device, Bound, Companion, Event, Listener, Seat};
use core::ptr;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;
use kernel::types::Opaque;
use kernel::{container_of, device, platform};

const COMPATIBLE: [&CStr; 2] = [c"arm,mali-valhall-csf", c"rockchip,rk3588-mali"];

const BOUND: c_ulong = bindings::bus_notifier_event_BUS_NOTIFY_BOUND_DRIVER as c_ulong;
const UNBINDING: c_ulong = bindings::bus_notifier_event_BUS_NOTIFY_UNBIND_DRIVER as c_ulong;

/// Keeps a [`Seat`] filled with the first GPU that has a driver.
#[pin_data(PinnedDrop)]
pub struct Registration<T: Companion> {
    seat: Arc<Seat<T>>,
    listener: Arc<dyn Listener>,
    read_records: bool,
    /// Read under a device's lock, which `drop` takes after setting it.
    closing: Atomic<bool>,
    #[pin]
    bus: Opaque<bindings::notifier_block>,
    #[pin]
    sleep: Opaque<bindings::notifier_block>,
}

// SAFETY: Any thread may unregister a notifier, and the other fields are `Send`.
unsafe impl<T: Companion> Send for Registration<T> {}
// SAFETY: A shared reference does not reach the blocks, and the other fields are `Sync`.
unsafe impl<T: Companion> Sync for Registration<T> {}

fn platform_bus() -> *const bindings::bus_type {
    &raw const bindings::platform_bus_type
}

fn block(call: bindings::notifier_fn_t) -> Opaque<bindings::notifier_block> {
    Opaque::new(bindings::notifier_block {
        notifier_call: call,
        ..pin_init::zeroed()
    })
}

/// # Safety
///
/// `raw` is a device that lives for `'a`.
unsafe fn as_gpu<'a>(raw: *mut bindings::device) -> Option<&'a platform::Device> {
    // SAFETY: By the caller's promise.
    let device: &device::Device = unsafe { device::Device::from_raw(raw) };
    let properties = device.fwnode()?;
    let is = |name: &&CStr| {
        properties
            .property_match_string(c"compatible", name)
            .is_ok()
    };
    device.try_into().ok().filter(|_| COMPATIBLE.iter().any(is))
}

type Visitor<'a> = &'a dyn Fn(&platform::Device);

/// Visits each GPU under its device lock, which keeps its driver from changing.
fn for_each_gpu(mut visit: Visitor<'_>) {
    /// # Safety
    ///
    /// `raw` is a live device, and `visit` points to a `Visitor`.
    unsafe extern "C" fn step(raw: *mut bindings::device, visit: *mut c_void) -> c_int {
        // SAFETY: By the caller's promise.
        unsafe {
            if let Some(node) = as_gpu(raw) {
                bindings::device_lock(raw);
                (*visit.cast::<Visitor<'_>>())(node);
                bindings::device_unlock(raw);
            }
        }
        0
    }

    let visit = (&raw mut visit).cast();
    // SAFETY: The bus calls `step` with its devices and with `visit`, before it returns.
    unsafe { bindings::bus_for_each_dev(platform_bus(), ptr::null_mut(), visit, Some(step)) };
}

impl<T: Companion> Registration<T> {
    /// Seats a GPU that has a driver already, and any that gets one later.
    pub fn new(
        seat: Arc<Seat<T>>,
        listener: Arc<dyn Listener>,
        read_records: bool,
    ) -> Result<Pin<KBox<Self>>> {
        let this = pin_init!(Self {
            seat,
            listener,
            read_records,
            closing: Atomic::new(false),
            bus: block(Some(Self::on_bus_event)),
            sleep: block(Some(Self::on_sleep_event)),
        });
        let this = KBox::pin_init(this, GFP_KERNEL)?;
        // SAFETY: The blocks are pinned, and `drop` unregisters them, which is harmless for one
        // that is not registered.
        unsafe {
            to_result(bindings::register_pm_notifier(this.sleep.get()))?;
            to_result(bindings::bus_register_notifier(
                platform_bus(),
                this.bus.get(),
            ))?;
        }
        for_each_gpu(&|node| {
            // SAFETY: `node` is locked, and the notifier is registered.
            unsafe {
                if bindings::device_is_bound(raw_device(node)) {
                    this.seat(node);
                }
            }
        });
        Ok(this)
    }

    /// # Safety
    ///
    /// `node` is locked and has a driver, and our bus notifier is registered.
    unsafe fn seat(&self, node: &platform::Device) {
        if self.closing.load(Relaxed) || self.seat.occupant.lock().is_some() {
            return;
        }
        // SAFETY: The driver cannot be unbound now, and later we hear of it first.
        let gpu = unsafe { Bound::new(node, self.read_records, &self.listener) };
        // What is left over is dropped after the seat's lock, since that waits for the probes.
        let _left_over = match gpu.and_then(|gpu| T::new(&gpu).map(|with| (gpu, with))) {
            Ok(new) => match &mut *self.seat.occupant.lock() {
                Some(_) => Some(new),
                empty => empty.replace(new),
            },
            Err(error) => {
                return dev_err!(node, "mali_csf_sync cannot observe this GPU: {error:?}\n")
            }
        };
        self.listener.notify(Event::Clients);
        self.listener.notify(Event::Job);
    }

    fn unseat(&self, node: &platform::Device) {
        let leaves = |(gpu, _): &mut (Bound, T)| raw_device(&gpu.node) == raw_device(node);
        let occupant = self.seat.occupant.lock().take_if(leaves);
        drop(occupant);
        self.listener.notify(Event::Clients);
    }

    /// # Safety
    ///
    /// Called by the platform bus, on the `bus` of a `Self`.
    unsafe extern "C" fn on_bus_event(
        block: *mut bindings::notifier_block,
        event: c_ulong,
        device: *mut c_void,
    ) -> c_int {
        // SAFETY: Unregistering waits for us. The bus passes a live device.
        let (this, node) = unsafe {
            let this = &*container_of!(Opaque::cast_from(block), Self, bus);
            (this, as_gpu(device.cast()))
        };
        match (event, node) {
            // SAFETY: The bus holds the device's lock.
            (BOUND, Some(node)) => unsafe { this.seat(node) },
            (UNBINDING, Some(node)) => this.unseat(node),
            _ => {}
        }
        bindings::NOTIFY_DONE as c_int
    }

    /// # Safety
    ///
    /// Called by the PM core, on the `sleep` of a `Self`.
    unsafe extern "C" fn on_sleep_event(
        block: *mut bindings::notifier_block,
        event: c_ulong,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: Unregistering waits for us.
        let this = unsafe { &*container_of!(Opaque::cast_from(block), Self, sleep) };
        if let Some((gpu, _)) = &mut *this.seat.occupant.lock() {
            gpu.system_is_sleeping = matches!(
                event as u32,
                bindings::PM_SUSPEND_PREPARE
                    | bindings::PM_HIBERNATION_PREPARE
                    | bindings::PM_RESTORE_PREPARE
            );
        }
        bindings::NOTIFY_DONE as c_int
    }
}

#[pinned_drop]
impl<T: Companion> PinnedDrop for Registration<T> {
    fn drop(self: Pin<&mut Self>) {
        // The GPU goes while the bus still tells us of its driver, and no other may take its place.
        self.closing.store(true, Relaxed);
        for_each_gpu(&|node| self.unseat(node));
        // A device that is being deleted leaves the bus before its driver is unbound.
        let off_the_bus = self.seat.occupant.lock().take();
        drop(off_the_bus);
        // SAFETY: The blocks are ours.
        unsafe {
            bindings::bus_unregister_notifier(platform_bus(), self.bus.get());
            bindings::unregister_pm_notifier(self.sleep.get());
        }
    }
}
