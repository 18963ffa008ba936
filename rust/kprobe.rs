// SPDX-License-Identifier: GPL-2.0

//! Running our code when another module's functions are entered, or return.
//!
//! C header: [`include/linux/kprobes.h`](srctree/include/linux/kprobes.h)

use super::bindings;
use kernel::container_of;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

/// The `maxactive` of a return probe: with more calls than this under way, returns are missed.
const CALLS: c_int = 64;

/// The first arguments of a call, as they were in the registers.
pub(super) type Arguments = [usize; 4];

/// When a handler runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum When {
    Entry,
    Return,
    /// The probe only serves to find the function.
    Never,
}

/// Gets a call's arguments and, on return, its result. It runs in the caller's task, with its locks
/// held and with interrupts off.
type Handler = KBox<dyn Fn(Arguments, usize) + Send + Sync>;

struct Probe {
    /// An entry probe uses only the field `kp`.
    raw: Opaque<bindings::kretprobe>,
    name: &'static CStr,
    handler: Handler,
}

/// Probes that are removed together, since each removal waits for a grace period.
///
/// # Invariants
///
/// Each of `probes` is registered, and its `raw` is in one of the other two lists.
#[derive(Default)]
pub(super) struct Probes {
    probes: KVec<Pin<KBox<Probe>>>,
    on_entry: KVec<*mut bindings::kprobe>,
    on_return: KVec<*mut bindings::kretprobe>,
}

// SAFETY: Any thread may unregister a probe, and the handlers are `Send`.
unsafe impl Send for Probes {}

impl Probes {
    /// Returns the address of `function`, which need not be exported.
    #[cfg(syncobj_records)]
    pub(super) fn locate(&mut self, function: &'static CStr) -> Result<usize> {
        self.attach(function, When::Never, |_, _| {})?;
        let probe = self.probes.last().ok_or(ENOENT)?;
        // SAFETY: The probe is live, and its address is constant once it is registered.
        Ok(unsafe { (*probe.raw.get()).kp.addr }.addr())
    }

    /// Has `handler` run for each call of `function`, until this is dropped.
    pub(super) fn attach(
        &mut self,
        function: &'static CStr,
        when: When,
        handler: impl Fn(Arguments, usize) + Send + Sync + 'static,
    ) -> Result {
        self.probes.reserve(1, GFP_KERNEL)?;
        self.on_entry.reserve(1, GFP_KERNEL)?;
        self.on_return.reserve(1, GFP_KERNEL)?;
        let probe = Probe {
            raw: Opaque::zeroed(),
            name: function,
            handler: KBox::new(handler, GFP_KERNEL)?,
        };
        let probe = KBox::pin(probe, GFP_KERNEL)?;
        let raw = probe.raw.get();
        // SAFETY: `raw` is pinned and not yet shared. The pushes below cannot fail, so `drop` will
        // unregister it before it is freed.
        unsafe {
            (*raw).kp.symbol_name = function.as_char_ptr();
            if when == When::Never {
                (*raw).kp.flags = bindings::KPROBE_FLAG_DISABLED;
            }
            if when != When::Return {
                (*raw).kp.pre_handler = Some(Probe::on_entry);
                to_result(bindings::register_kprobe(&raw mut (*raw).kp))?;
                let _ = self.on_entry.push_within_capacity(&raw mut (*raw).kp);
            } else {
                (*raw).entry_handler = Some(Probe::keep_arguments);
                (*raw).handler = Some(Probe::on_return);
                (*raw).data_size = size_of::<Arguments>();
                (*raw).maxactive = CALLS;
                to_result(bindings::register_kretprobe(raw))?;
                let _ = self.on_return.push_within_capacity(raw);
            }
        }
        // INVARIANT: It was just registered and listed.
        let _ = self.probes.push_within_capacity(probe);
        Ok(())
    }

    /// Says whether all of the functions still exist. A probe dies with its function's module.
    pub(super) fn are_live(&self) -> bool {
        self.probes.iter().all(|probe| {
            // SAFETY: The probe is live, and its flags are an aligned word that C may change.
            let flags = unsafe { (&raw const (*probe.raw.get()).kp.flags).read_volatile() };
            flags & bindings::KPROBE_FLAG_GONE == 0
        })
    }
}

impl Drop for Probes {
    fn drop(&mut self) {
        let (entries, returns) = (&mut self.on_entry, &mut self.on_return);
        // SAFETY: They are registered, by the invariants. Both calls wait for running handlers.
        unsafe {
            bindings::unregister_kprobes(entries.as_mut_ptr(), entries.len() as c_int);
            bindings::unregister_kretprobes(returns.as_mut_ptr(), returns.len() as c_int);
        }
    }
}

/// # Safety
///
/// `registers` are those of a probed call, on entry.
unsafe fn arguments(registers: *mut bindings::pt_regs) -> Arguments {
    // SAFETY: By the caller's promise.
    [0, 1, 2, 3].map(|index| unsafe { bindings::regs_get_kernel_argument(registers, index) })
}

impl Probe {
    /// Runs the handler, between trace events that show for how long.
    ///
    /// # Safety
    ///
    /// `raw` is that of a live `Self`.
    unsafe fn run(raw: *mut bindings::kretprobe, arguments: Arguments, result: usize) {
        // SAFETY: By the caller's promise. The name is a C string, which the events copy.
        unsafe {
            let this = &*container_of!(Opaque::cast_from(raw), Self, raw);
            bindings::trace_probe_entered(this.name.as_char_ptr());
            (this.handler)(arguments, result);
            bindings::trace_probe_left(this.name.as_char_ptr());
        }
    }

    /// # Safety
    ///
    /// Called by kprobes, for the `raw.kp` of a `Self`.
    unsafe extern "C" fn on_entry(
        probe: *mut bindings::kprobe,
        registers: *mut bindings::pt_regs,
    ) -> c_int {
        // SAFETY: By the caller's promise. Unregistering waits for us.
        unsafe {
            let raw = container_of!(probe, bindings::kretprobe, kp);
            Self::run(raw, arguments(registers), 0);
        }
        0
    }

    /// # Safety
    ///
    /// Called by kprobes, for the `raw` of a `Self`.
    unsafe extern "C" fn keep_arguments(
        call: *mut bindings::kretprobe_instance,
        registers: *mut bindings::pt_regs,
    ) -> c_int {
        // SAFETY: The instance ends in the `data_size` bytes that we asked for.
        unsafe {
            let data = (&raw mut (*call).data).cast::<Arguments>();
            data.write_unaligned(arguments(registers));
        }
        0
    }

    /// # Safety
    ///
    /// Called by kprobes, for the `raw` of a `Self`, after [`Self::keep_arguments`].
    unsafe extern "C" fn on_return(
        call: *mut bindings::kretprobe_instance,
        registers: *mut bindings::pt_regs,
    ) -> c_int {
        // SAFETY: By the caller's promise. The probe is null once unregistering has begun, and that
        // waits for us.
        unsafe {
            let raw = bindings::get_kretprobe(call);
            if !raw.is_null() {
                let data = (&raw const (*call).data).cast::<Arguments>();
                let result = bindings::regs_return_value(registers);
                Self::run(raw, data.read_unaligned(), result);
            }
        }
        0
    }
}
