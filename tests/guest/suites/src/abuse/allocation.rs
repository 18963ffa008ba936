// SPDX-License-Identifier: GPL-2.0

//! Each allocation failing in turn: in each call, in each file, and in the timer's report.

use super::injection::{fail_each_allocation, this_thread, unbound_workers, without_memory};
use super::ledger::Ledger;
use guest_support::debugfs::set_timeout_ms;
use guest_support::hang::KcpuHang;
use guest_support::kbase::{abi, ioctl, Context, DeviceFile, EventMemory, Status, SwTimeline};
use guest_support::kmsg::KernelLog;
use guest_support::{debugfs, kbase, module, PATIENCE};
use libc::{EINVAL, ENOMEM};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::{fs, io};

const NEVER_MS: u32 = 3_600_000;

/// Describes the descriptors. The number of a new one shows any that are reserved but not open.
fn descriptors() -> (usize, i32) {
    let lowest_free = fs::File::open("/").unwrap().as_raw_fd();
    (fs::read_dir("/proc/self/fd").unwrap().count(), lowest_free)
}

/// Fails each allocation of `call`, on a new `subject` each time, and returns how often that
/// failed the call. It must then give `errno`, leave all as `look` saw it, and work next time.
fn refusals<S, T>(
    errno: i32,
    subject: impl Fn() -> S,
    look: impl Fn(&S) -> String,
    call: impl Fn(&S) -> io::Result<T>,
) -> u32 {
    /// When a slab cache has to grow, the count falls on another allocation than usual.
    const TRIES: u32 = 3;

    set_timeout_ms(NEVER_MS);
    let mut refusals = 0;
    fail_each_allocation(this_thread, |injector| {
        let nth = injector.nth();
        let is_refused = |_: &u32| {
            let subject = subject();
            let before = (look(&subject), descriptors());
            let Err(error) = injector.during(|| call(&subject)) else {
                return false;
            };
            assert_eq!(error.raw_os_error(), Some(errno), "allocation {nth}");
            assert_eq!((look(&subject), descriptors()), before, "allocation {nth}");
            call(&subject).unwrap();
            true
        };
        refusals += u32::from((0..TRIES).filter(is_refused).count() != 0);
    });
    refusals
}

fn hang_refusals<T>(errno: i32, call: impl Fn(&KcpuHang) -> io::Result<T>) -> u32 {
    refusals(errno, KcpuHang::start, |hang| hang.files().csf_sync(), call)
}

fn context_list() -> String {
    format!("{:?}", debugfs::Context::all())
}

#[test]
fn opening_and_the_handshake() {
    let opens = refusals(ENOMEM, || (), |()| context_list(), |()| DeviceFile::open());
    assert_ne!(opens, 0);

    let versioned = || {
        let file = DeviceFile::open().unwrap();
        file.version_check(0, 0).unwrap();
        file
    };
    let set_flags = |file: &DeviceFile| file.set_flags(0);
    assert!(refusals(ENOMEM, versioned, |_| context_list(), set_flags) >= 10);
}

#[test]
fn allocating_memory_loses_no_cookie() {
    let context = || Context::new().unwrap();
    let next_cookie = |context: &Context| {
        let cookie = context.allocate(1, abi::EVENT_MEMORY).unwrap();
        context.free(cookie).unwrap();
        cookie.to_string()
    };
    let allocate = |context: &Context| context.allocate(3, abi::EVENT_MEMORY);
    assert!(refusals(ENOMEM, context, next_cookie, allocate) >= 3);

    let allocate_ex = |context: &Context| {
        let mut request = [3, 3, 0, abi::EVENT_MEMORY, 0, 0, 0, 0];
        ioctl(context, abi::MEM_ALLOC_EX, &mut request)
    };
    assert!(refusals(ENOMEM, context, next_cookie, allocate_ex) >= 3);
}

#[test]
fn mapping_memory_keeps_its_cookie() {
    let allocated = || {
        let context = Context::new().unwrap();
        (context.allocate(1, abi::EVENT_MEMORY).unwrap(), context)
    };
    let map = |(cookie, context): &(u64, Context)| EventMemory::map(context, *cookie, 1);
    assert!(refusals(ENOMEM, allocated, |_| String::new(), map) >= 2);

    let map_again = |hang: &KcpuHang| EventMemory::map(&hang.context, hang.memory.address(), 1);
    assert_ne!(hang_refusals(ENOMEM, map_again), 0);
}

#[test]
fn creating_a_queue_loses_no_id() {
    let next_id = |hang: &KcpuHang| hang.context.queue().unwrap().name();
    let create = |hang: &KcpuHang| hang.context.queue().map(kbase::Queue::leave);
    assert!(refusals(ENOMEM, KcpuHang::start, next_id, create) >= 5);
}

#[test]
fn creating_a_stream_leaks_no_descriptor() {
    let create = |hang: &KcpuHang| {
        let fd = ioctl(&hang.context, abi::STREAM_CREATE, &mut [0_u8; 32])?;
        // SAFETY: The kernel has just given us this descriptor.
        Ok(unsafe { OwnedFd::from_raw_fd(fd) })
    };
    // As in kbase.
    assert_ne!(hang_refusals(EINVAL, create), 0);
}

#[test]
fn no_command_is_half_queued() {
    let ledger = Ledger::open();
    let timeline = SwTimeline::new().unwrap();
    let foreign = timeline.fence(1).unwrap();
    let objects = |hang: &KcpuHang| [1, 2].map(|i| hang.memory.object64(i).operation(abi::GT, 7));
    let counts = [
        hang_refusals(ENOMEM, |hang| hang.queue.fence_signal()),
        hang_refusals(ENOMEM, |hang| hang.queue.fence_wait(&foreign)),
        hang_refusals(ENOMEM, |h| h.queue.cqs_wait(h.memory.object32(1), 0)),
        hang_refusals(ENOMEM, |hang| hang.queue.cqs_set(hang.memory.object32(1))),
        hang_refusals(ENOMEM, |hang| hang.queue.wait(&objects(hang), 0)),
        hang_refusals(ENOMEM, |hang| hang.queue.set(&objects(hang))),
        hang_refusals(ENOMEM, |hang| hang.queue.error_barrier()),
    ];
    assert!(!counts.contains(&0), "{counts:?}");
    ledger.close();
}

#[test]
fn no_command_is_half_run_on_an_idle_queue() {
    let ledger = Ledger::open();
    let idle = || {
        let hang = KcpuHang::start();
        hang.release();
        assert_eq!(hang.fence.wait(PATIENCE), Status::Signalled);
        hang
    };
    let objects = |hang: &KcpuHang| [1, 2].map(|i| hang.memory.object64(i).operation(abi::ADD, 1));
    let values = |hang: &KcpuHang| format!("{:?}", [1, 2].map(|i| hang.memory.object64(i).value()));
    let counts = [
        refusals(ENOMEM, idle, values, |hang| hang.queue.fence_signal()),
        refusals(ENOMEM, idle, values, |hang| hang.queue.set(&objects(hang))),
    ];
    assert!(!counts.contains(&0), "{counts:?}");
    ledger.close();
}

#[test]
fn the_other_calls_never_fail() {
    let sync = |hang: &KcpuHang| {
        let address = hang.memory.address();
        ioctl(&hang.context, abi::MEM_SYNC, &mut [address, address, 8, 1])
    };
    let validate = |hang: &KcpuHang| {
        let mut fd = std::os::fd::AsFd::as_fd(&hang.fence).as_raw_fd();
        ioctl(&hang.context, abi::FENCE_VALIDATE, &mut fd)
    };
    let with_cookie = || {
        let hang = KcpuHang::start();
        (hang.context.allocate(1, abi::EVENT_MEMORY).unwrap(), hang)
    };
    let opened = || DeviceFile::open().unwrap();
    let counts = [
        refusals(0, opened, |_| String::new(), |f| f.version_check(0, 0)),
        refusals(0, with_cookie, |_| String::new(), |s| s.1.context.free(s.0)),
        hang_refusals(0, sync),
        hang_refusals(0, validate),
        hang_refusals(0, |h| ioctl(&h.context, abi::GET_CONTEXT_ID, &mut 0_u32)),
        hang_refusals(0, |hang| hang.context.signal_event()),
        hang_refusals(0, |hang| hang.context.read(&mut [0; 64])),
        hang_refusals(0, |hang| hang.context.delete_queue(hang.queue.id())),
    ];
    assert_eq!(counts, [0; 8]);
}

#[test]
fn closing_cancels_all_the_same() {
    set_timeout_ms(NEVER_MS);
    fail_each_allocation(this_thread, |injector| {
        let hang = KcpuHang::start();
        let fence = injector.during(|| hang.into_fence());
        assert_eq!(fence.wait(PATIENCE), Status::Failed(libc::ECANCELED));
        assert_eq!(debugfs::Context::all(), []);
    });
}

/// Reads `file` with each allocation failing, and checks whatever it is given.
fn read_short_of_memory(file: &str, mut check: impl FnMut(&str)) {
    let (path, before, mut refusals) = (debugfs::path(file), descriptors(), 0);
    fail_each_allocation(this_thread, |injector| {
        match injector.during_retries(|| fs::read_to_string(&path)) {
            Ok(text) => check(&text),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(ENOMEM), "{file}");
                refusals += 1;
            }
        }
    });
    assert_ne!(refusals, 0);
    assert_eq!(descriptors(), before);
}

/// Hangs a context, with a second queue that waits for the first.
fn hang_with_victim() -> KcpuHang {
    let hang = KcpuHang::start();
    let victim = hang.context.queue().unwrap();
    victim.fence_wait(&hang.fence).unwrap();
    for index in 1..20 {
        victim.cqs_set(hang.memory.object32(index)).unwrap();
    }
    victim.leave();
    hang
}

#[test]
fn csf_sync_is_whole_or_marks_its_cut() {
    set_timeout_ms(NEVER_MS);
    let hang = hang_with_victim();
    let (whole, mut cut_dumps) = (hang.files().csf_sync(), 0);
    read_short_of_memory(&hang.files().file("csf_sync"), |text| {
        let (cuts, kept): (Vec<_>, Vec<_>) = text.lines().partition(|l| l.contains(" truncated:"));
        assert!(text == whole || !cuts.is_empty(), "{text}");
        assert!(kept.iter().all(|line| whole.contains(line)), "{text}");
        cut_dumps += u32::from(!cuts.is_empty());
    });
    assert_ne!(cut_dumps, 0, "no allocation of a snapshot failed");
}

#[test]
fn a_verdict_is_right_or_unknown() {
    set_timeout_ms(NEVER_MS);
    let hang = hang_with_victim();
    for file in [&hang.files().file("csf_sync_why"), "report"] {
        let mut doubts = 0;
        read_short_of_memory(file, |text| {
            let verdicts: Vec<_> = text.split("verdict:").skip(1).collect();
            let is_fair = |v: &&str| v.starts_with("no-writer") || v.starts_with("unknown");
            assert!(!verdicts.is_empty(), "{file}:\n{text}");
            assert!(verdicts.iter().all(is_fair), "{file}:\n{text}");
            doubts += u32::from(text.contains("verdict:unknown"));
        });
        assert_ne!(doubts, 0, "no allocation of a snapshot failed");
    }
}

#[test]
fn a_control_keeps_its_value() {
    set_timeout_ms(NEVER_MS);
    let expected = format!("{NEVER_MS}\n");
    read_short_of_memory("fence_signal_timeout_ms", |text| assert_eq!(text, expected));
}

/// Has the kernel drop the full reports that the module offers. Linux 7.3 frees one twice if its
/// own `device_add` fails, which is not what is under test.
fn disable_devcoredump() {
    fs::write("/sys/class/devcoredump/disabled", "1").unwrap();
}

#[test]
fn an_overdue_fence_fails_whichever_allocation_does() {
    disable_devcoredump();
    let (ledger, mut shortened) = (Ledger::open(), 0);
    fail_each_allocation(unbound_workers, |injector| {
        // The log takes only so many reports.
        if injector.nth() % 8 == 1 {
            module::reload("");
        }
        set_timeout_ms(NEVER_MS);
        let (hang, mut log) = (hang_with_victim(), KernelLog::from_now());
        injector.during_retries(|| {
            set_timeout_ms(1);
            hang.expect_timeout();
        });
        let report = log.text();
        assert!(report.contains(&hang.queue.name()), "{report}");
        shortened += u32::from(!report.contains("verdict:no-writer"));
    });
    assert_ne!(shortened, 0, "no allocation of a report failed");
    ledger.close();
}

#[test]
fn an_overdue_fence_fails_with_no_memory_at_all() {
    disable_devcoredump();
    set_timeout_ms(NEVER_MS);
    let (hang, mut log) = (hang_with_victim(), KernelLog::from_now());
    without_memory(&unbound_workers(), || {
        set_timeout_ms(1);
        hang.expect_timeout();
    });
    let report = log.wait_for(&hang.queue.name());
    assert!(!report.contains("verdict:no-writer"), "{report}");
}
