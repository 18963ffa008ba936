// SPDX-License-Identifier: GPL-2.0

//! Following the GPU's driver as it is bound and unbound, and the system as it sleeps.

use super::binding::{Binding, BindingData};
use super::bound::BoundGpu;
use super::event::{Event, Listener};
use crate::kapi::bindings;
use crate::kapi::platform::{as_raw, follows_binding, raw_device};
use core::ptr;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;
use kernel::types::Opaque;
use kernel::{container_of, device, platform};

const BOUND: c_ulong = bindings::bus_notifier_event_BUS_NOTIFY_BOUND_DRIVER as c_ulong;
const UNBINDING: c_ulong = bindings::bus_notifier_event_BUS_NOTIFY_UNBIND_DRIVER as c_ulong;

/// Keeps a [`Binding`] filled with the first GPU that has a driver.
#[pin_data(PinnedDrop)]
pub struct Registration<T: BindingData> {
    binding: Arc<Binding<T>>,
    listener: Arc<dyn Listener>,
    read_records: bool,
    /// Counts under the binding's lock, which `drop` takes after setting it.
    closing: Atomic<bool>,
    #[pin]
    bus: Opaque<bindings::notifier_block>,
    #[pin]
    sleep: Opaque<bindings::notifier_block>,
}

// SAFETY: Any thread may unregister a notifier, and the other fields are `Send`.
unsafe impl<T: BindingData> Send for Registration<T> {}
// SAFETY: A shared reference does not reach the blocks, and the other fields are `Sync`.
unsafe impl<T: BindingData> Sync for Registration<T> {}

fn platform_bus() -> *const bindings::bus_type {
    &raw const bindings::platform_bus_type
}

fn block(call: bindings::notifier_fn_t) -> Opaque<bindings::notifier_block> {
    Opaque::new(bindings::notifier_block {
        notifier_call: call,
        ..pin_init::zeroed()
    })
}

/// Returns the device if Panthor drives it, or if it is a GPU of that kind with any driver.
///
/// # Safety
///
/// `raw` is a device that lives for `'a`, and is locked.
unsafe fn as_gpu<'a>(raw: *mut bindings::device) -> Option<&'a platform::Device> {
    // SAFETY: By the caller's promise.
    let (device, has_panthor): (&device::Device, _) = unsafe {
        (
            device::Device::from_raw(raw),
            bindings::is_driven_by_panthor(raw),
        )
    };
    (device.try_into().ok()).filter(|_| has_panthor || follows_binding(device))
}

type Visitor<'a> = &'a dyn Fn(&device::Device);

fn for_each_platform_device(mut visit: Visitor<'_>) {
    /// # Safety
    ///
    /// `raw` is a live device, and `visit` points to a `Visitor`.
    unsafe extern "C" fn step(raw: *mut bindings::device, visit: *mut c_void) -> c_int {
        // SAFETY: By the caller's promise.
        unsafe { (*visit.cast::<Visitor<'_>>())(device::Device::from_raw(raw)) };
        0
    }

    let visit = (&raw mut visit).cast();
    // SAFETY: The bus calls `step` with its devices and with `visit`, before it returns.
    unsafe { bindings::bus_for_each_dev(platform_bus(), ptr::null_mut(), visit, Some(step)) };
}

/// Visits each GPU under its device lock, which keeps its driver from changing.
///
/// Other devices are not locked, since one may be stuck in its probe.
fn for_each_gpu(visit: impl Fn(&platform::Device)) {
    // SAFETY: It needs nothing of its caller.
    let panthor = unsafe { bindings::find_panthor() };
    for_each_platform_device(&|device| {
        let raw = as_raw(device);
        // SAFETY: The device lives, and it is locked for `as_gpu`. `panthor` is only compared.
        unsafe {
            if follows_binding(device) || bindings::has_driver(raw, panthor) {
                bindings::device_lock(raw);
                as_gpu(raw).into_iter().for_each(&visit);
                bindings::device_unlock(raw);
            }
        }
    });
}

impl<T: BindingData> Registration<T> {
    /// Attaches to a GPU that has a driver already, and any that gets one later.
    pub fn new(
        binding: Arc<Binding<T>>,
        listener: Arc<dyn Listener>,
        read_records: bool,
    ) -> Result<Pin<KBox<Self>>> {
        let this = pin_init!(Self {
            binding,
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
        for_each_gpu(|node| {
            // SAFETY: `node` is locked, and the notifier is registered.
            unsafe {
                if bindings::device_is_bound(raw_device(node)) {
                    this.attach(node);
                }
            }
        });
        Ok(this)
    }

    /// # Safety
    ///
    /// `node` is locked and has a driver, and our bus notifier is registered.
    unsafe fn attach(&self, node: &platform::Device) {
        if self.closing.load(Relaxed) || self.binding.gpu.lock().is_some() {
            return;
        }
        // SAFETY: The driver cannot be unbound now, and later we hear of it first.
        let gpu = unsafe { BoundGpu::new(node, self.read_records, &self.listener) };
        // What is left over is dropped after the binding's lock, since that waits for the probes.
        let _left_over = match gpu
            .and_then(|mut gpu| T::new(&mut gpu, &self.binding.options).map(|data| (gpu, data)))
        {
            Ok(new) => match &mut *self.binding.gpu.lock() {
                empty @ None if !self.closing.load(Relaxed) => empty.replace(new),
                _ => Some(new),
            },
            Err(error) => {
                return dev_err!(node, "mali_csf_sync cannot observe this GPU: {error:?}\n")
            }
        };
        self.listener.notify(Event::Clients);
        self.listener.notify(Event::Job);
    }

    fn detach(&self, node: &platform::Device) {
        let leaves = |(gpu, _): &mut (BoundGpu, T)| raw_device(&gpu.node) == raw_device(node);
        let detached = self.binding.gpu.lock().take_if(leaves);
        drop(detached);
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
        if event != BOUND && event != UNBINDING {
            return bindings::NOTIFY_DONE as c_int;
        }
        // SAFETY: Unregistering waits for us. The bus passes a live device, and for these events
        // holds its lock.
        unsafe {
            let this = &*container_of!(Opaque::cast_from(block), Self, bus);
            match as_gpu(device.cast()) {
                Some(node) if event == BOUND => this.attach(node),
                Some(node) => this.detach(node),
                None => {}
            }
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
        if let Some((gpu, _)) = &mut *this.binding.gpu.lock() {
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
impl<T: BindingData> PinnedDrop for Registration<T> {
    fn drop(self: Pin<&mut Self>) {
        // The GPU goes while the bus still tells us of its driver, and no other may take its place.
        self.closing.store(true, Relaxed);
        let attached = (self.binding.gpu.lock().as_ref()).map(|(gpu, _)| gpu.node.clone());
        if let Some(node) = attached {
            // SAFETY: We hold a reference to the device.
            unsafe {
                bindings::device_lock(raw_device(&node));
                self.detach(&node);
                bindings::device_unlock(raw_device(&node));
            }
        }
        // SAFETY: The blocks are ours.
        unsafe {
            bindings::bus_unregister_notifier(platform_bus(), self.bus.get());
            bindings::unregister_pm_notifier(self.sleep.get());
        }
    }
}
