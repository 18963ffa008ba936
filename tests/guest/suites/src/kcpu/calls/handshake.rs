// SPDX-License-Identifier: GPL-2.0

//! The states of a file, and the rules that all calls share.

use super::{errno_at, read_only};
use guest_support::kbase::abi::*;
use guest_support::kbase::{ioctl, Context, DeviceFile, EventMemory};
use guest_support::kcpu::errno;
use guest_support::{debugfs, kbase, wait_until};
use libc::{EFAULT, EINVAL, ENOTTY, EOPNOTSUPP, EPERM};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

const AFTER_SETUP: [u32; 10] = [
    MEM_ALLOC,
    MEM_ALLOC_EX,
    MEM_FREE,
    MEM_SYNC,
    GET_CONTEXT_ID,
    STREAM_CREATE,
    FENCE_VALIDATE,
    KCPU_QUEUE_CREATE,
    KCPU_QUEUE_DELETE,
    KCPU_QUEUE_ENQUEUE,
];
const UNKNOWN: u32 = 0x4004_80f0;

fn assert_not_set_up(file: &DeviceFile) {
    for code in AFTER_SETUP.into_iter().chain([CS_EVENT_SIGNAL, UNKNOWN]) {
        assert_eq!(
            errno_at(file, code, read_only([0_u64; 8])),
            EPERM,
            "{code:#x}"
        );
    }
    assert_eq!(
        errno(EventMemory::map(file, 3 * kbase::page_size() as u64, 1)),
        EPERM
    );
    assert_eq!(errno(file.read(&mut [0; 64])), EPERM);
    assert_eq!(kbase::poll(file, Duration::ZERO), libc::POLLERR);
}

#[test]
fn each_state_allows_only_its_next_step() {
    let file = DeviceFile::open().unwrap();
    let job_manager_check = || errno(ioctl(&file, VERSION_CHECK_RESERVED, &mut [11_u16, 0]));
    assert_not_set_up(&file);
    assert_eq!(job_manager_check(), EPERM);
    assert_eq!(errno(file.set_flags(0)), EPERM);

    file.version_check(0, 0).unwrap();
    assert_not_set_up(&file);
    assert_eq!(job_manager_check(), EPERM);
    assert_eq!(errno(file.version_check(0, 0)), EPERM);

    file.set_flags(0).unwrap();
    assert_eq!(job_manager_check(), EPERM);
    assert_eq!(errno(file.version_check(0, 0)), EPERM);
    assert_eq!(errno(file.set_flags(0)), EPERM);
    assert_eq!(kbase::poll(&file, Duration::ZERO), 0);
}

#[test]
fn no_version_is_refused() {
    for (major, minor, reply) in [(0, 0, 38), (1, 0, 0), (1, 30, 30), (1, 39, 38), (11, 4, 38)] {
        let file = DeviceFile::open().unwrap();
        assert_eq!(file.version_check(major, minor).unwrap(), [1, reply]);
    }
}

#[test]
fn flags_are_checked_before_the_state() {
    let file = DeviceFile::open().unwrap();
    for bit in 0..32 {
        let expected = if (1 << bit) & 0x7a == 0 {
            EINVAL
        } else {
            EPERM
        };
        assert_eq!(errno(file.set_flags(1 << bit)), expected, "bit {bit}");
    }
    file.version_check(0, 0).unwrap();
    file.set_flags(0x7a).unwrap();
}

#[test]
fn a_bad_argument_pointer_is_a_fault() {
    let context = Context::new().unwrap();
    let handshake = [VERSION_CHECK, VERSION_CHECK_RESERVED, SET_FLAGS];
    for code in AFTER_SETUP.into_iter().chain(handshake) {
        assert_eq!(errno_at(&context, code, 0), EFAULT, "{code:#x}");
    }
}

#[test]
fn a_call_that_cannot_reply_does_nothing() {
    let file = DeviceFile::open().unwrap();
    assert_eq!(errno_at(&file, VERSION_CHECK, read_only(0_u32)), EFAULT);
    file.version_check(0, 0).unwrap();

    let context = Context::new().unwrap();
    assert_eq!(
        errno_at(&context, KCPU_QUEUE_CREATE, read_only(0_u64)),
        EFAULT
    );
    assert_eq!(context.queue().unwrap().id(), 0);
    let request = read_only([1, 1, 0, EVENT_MEMORY]);
    assert_eq!(errno_at(&context, MEM_ALLOC, request), EFAULT);
    let first_cookie = 64 * kbase::page_size() as u64;
    assert_eq!(context.allocate(1, EVENT_MEMORY).unwrap(), first_cookie);
}

#[test]
fn unknown_calls_differ_from_those_out_of_scope() {
    let context = Context::new().unwrap();
    let wrong_size = KCPU_QUEUE_DELETE + (8 << 16);
    for code in [UNKNOWN, wrong_size] {
        assert_eq!(errno_at(&context, code, read_only([0_u64; 2])), ENOTTY);
    }
    // As kbase's header gives them. `src/kcpu/file.rs` has their names.
    let out_of_scope = [
        0x4010_8003,
        0x4018_800e,
        0x4010_8024,
        0x4008_8025,
        0x4008_8026,
        0xc010_8027,
        0x4028_8028,
        0x4008_8029,
        0xc020_802a,
        0x4008_802b,
        0xc010_8030,
        0xc018_8030,
        0x4008_8031,
        0xc018_8033,
        0x4010_8035,
        0xc028_803a,
        0xc070_803a,
        0xc078_803f,
    ];
    for code in out_of_scope {
        assert_eq!(errno_at(&context, code, read_only([0_u64; 15])), EOPNOTSUPP);
    }
}

#[test]
fn a_context_has_a_directory_until_its_file_and_mappings_are_gone() {
    let (first, second) = (Context::new().unwrap(), Context::new().unwrap());
    assert_eq!(second.id(), first.id() + 1);
    let directory = debugfs::Context::own(first.id());
    assert_eq!(directory.csf_sync(), "");

    let memory = first.event_memory(1).unwrap();
    drop(first);
    assert!(debugfs::Context::all().contains(&directory));
    drop(memory);
    wait_until("the directory to go", || {
        !debugfs::Context::all().contains(&directory)
    });
}

#[test]
fn the_node_is_for_root_alone_and_matches_the_udev_rule() {
    let node = fs::metadata("/dev/mali0").unwrap();
    assert_eq!((node.mode() & 0o777, node.uid()), (0o600, 0));

    let path = fs::canonicalize("/sys/class/misc/mali0").unwrap();
    assert!(path.starts_with("/sys/devices/virtual"), "{path:?}");
    let rule = include_str!("../../../../../../packaging/60-mali-csf-sync.rules");
    assert!(rule.contains(r#"SUBSYSTEM=="misc", KERNEL=="mali0", DEVPATH=="/devices/virtual/*""#));
}
