// SPDX-License-Identifier: GPL-2.0

//! Finding Panthor's records, and hearing when they change.
//!
//! Panthor has no hook for that, so kretprobes tell when certain of its functions have returned.
//!
//! C header: [`include/linux/kprobes.h`](srctree/include/linux/kprobes.h)

pub(super) use crate::kapi::panthor::Panthor;

use super::event::{Event, Listener};
use super::no_records::NoRecords;
use crate::kapi::bindings;
use crate::kapi::panthor::Mismatch;
use kernel::container_of;
use kernel::error::to_result;
use kernel::platform;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// Returns the records behind `node`, if its driver is the Panthor that we were built with.
///
/// # Safety
///
/// A driver is bound to `node`, and the result is dropped before it is unbound.
pub(super) unsafe fn find(node: &platform::Device) -> Result<Panthor, NoRecords> {
    // SAFETY: By the caller's promise.
    unsafe { Panthor::behind(node) }.map_err(|mismatch| match mismatch {
        Mismatch::Driver => NoRecords::OtherDriver,
        Mismatch::Build => NoRecords::OtherBuild,
    })
}

/// Tells a listener of changes to the records, until it is dropped.
pub(super) struct Probes {
    _probes: KVec<Pin<KBox<FunctionProbe>>>,
}

impl Probes {
    pub(super) fn new(listener: &Arc<dyn Listener>) -> Result<Self> {
        let mut probes = KVec::new();
        for (functions, event) in [
            (Panthor::CLIENT_FUNCTIONS, Event::Clients),
            (Panthor::FAULT_FUNCTIONS, Event::Fault),
            (Panthor::GROUP_END_FUNCTIONS, Event::GroupEnded),
        ] {
            for function in functions {
                let probe = FunctionProbe::new(function, event, listener.clone());
                probes.push(KBox::pin_init(probe, GFP_KERNEL)?, GFP_KERNEL)?;
            }
        }
        Ok(Self { _probes: probes })
    }
}

/// How many calls may be under way at once before one is missed.
const CALLS: c_int = 64;

/// # Invariants
///
/// `raw` is registered.
#[pin_data(PinnedDrop)]
struct FunctionProbe {
    listener: Arc<dyn Listener>,
    event: Event,
    #[pin]
    raw: Opaque<bindings::kretprobe>,
}

// SAFETY: Any thread may unregister a probe, and the listener is `Send`.
unsafe impl Send for FunctionProbe {}

impl FunctionProbe {
    fn new(
        function: &'static CStr,
        event: Event,
        listener: Arc<dyn Listener>,
    ) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            // First, since the handler can run as soon as it is registered.
            listener,
            event,
            raw <- Opaque::try_ffi_init(|slot: *mut bindings::kretprobe| {
                // SAFETY: `slot` is writable and pinned, and `drop` unregisters it.
                to_result(unsafe {
                    slot.write_bytes(0, 1);
                    (*slot).kp.symbol_name = function.as_char_ptr();
                    (*slot).handler = Some(Self::on_return);
                    (*slot).maxactive = CALLS;
                    bindings::register_kretprobe(slot)
                })
            }),
        })
    }

    /// # Safety
    ///
    /// Called by kprobes, for the `raw` of a `Self`.
    unsafe extern "C" fn on_return(
        call: *mut bindings::kretprobe_instance,
        _: *mut bindings::pt_regs,
    ) -> c_int {
        // SAFETY: This is null once unregistering has begun, and that waits for us.
        let raw = unsafe { bindings::get_kretprobe(call) };
        if !raw.is_null() {
            // SAFETY: By the caller's promise.
            let this = unsafe { &*container_of!(Opaque::cast_from(raw), Self, raw) };
            this.listener.notify(this.event);
        }
        0
    }
}

#[pinned_drop]
impl PinnedDrop for FunctionProbe {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: It is registered, by the invariants.
        unsafe { bindings::unregister_kretprobe(self.raw.get()) };
    }
}
