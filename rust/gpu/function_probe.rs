// SPDX-License-Identifier: GPL-2.0

//! Hearing that a function of the driver has returned. Panthor has no other hook for its clients.
//!
//! C header: [`include/linux/kprobes.h`](srctree/include/linux/kprobes.h)

use super::{bindings, Event, Listener};
use kernel::container_of;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// How many calls may be under way at once before one is missed.
const CALLS: c_int = 64;

/// # Invariants
///
/// `raw` is registered.
#[pin_data(PinnedDrop)]
pub(super) struct FunctionProbe {
    listener: Arc<dyn Listener>,
    event: Event,
    #[pin]
    raw: Opaque<bindings::kretprobe>,
}

// SAFETY: Any thread may unregister a probe, and the listener is `Send`.
unsafe impl Send for FunctionProbe {}

impl FunctionProbe {
    /// Tells `listener` of each event when the function beside it returns.
    pub(super) fn all(
        events: &[(&'static CStr, Event)],
        listener: &Arc<dyn Listener>,
    ) -> Result<KVec<Pin<KBox<Self>>>> {
        let mut probes = KVec::new();
        for &(function, event) in events {
            let probe = KBox::pin_init(Self::new(function, event, listener.clone()), GFP_KERNEL)?;
            probes.push(probe, GFP_KERNEL)?;
        }
        Ok(probes)
    }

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
