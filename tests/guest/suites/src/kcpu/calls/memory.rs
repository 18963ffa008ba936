// SPDX-License-Identifier: GPL-2.0

//! Allocating, mapping and freeing event memory.

use guest_support::kbase::abi::*;
use guest_support::kbase::{ioctl, page_size, Context, EventMemory};
use guest_support::kcpu::{errno, in_child, operation_at, Client};
use libc::{EINVAL, ENOMEM, EOPNOTSUPP, EPERM, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
use std::os::fd::{AsFd, AsRawFd};
use std::{fs, io, mem};

const CPU_RD: u64 = 1 << 0;
const CPU_WR: u64 = 1 << 1;
const GPU_RD: u64 = 1 << 2;
const GPU_WR: u64 = 1 << 3;
const GPU_EX: u64 = 1 << 4;
const FIXED: u64 = 1 << 8;
const GROW_ON_GPF: u64 = 1 << 9;
const COHERENT_SYSTEM: u64 = 1 << 10;
const COHERENT_LOCAL: u64 = 1 << 11;
const CACHED_CPU: u64 = 1 << 12;
const SAME_VA: u64 = 1 << 13;
const CSF_EVENT: u64 = 1 << 19;
const FIXABLE: u64 = 1 << 29;
const MIB: usize = 1 << 20;

fn page(number: u64) -> u64 {
    number * page_size() as u64
}

fn unmap(address: u64, pages: u64) {
    // SAFETY: The tests pass event memory that they have forgotten.
    let result = unsafe { libc::munmap(address as *mut _, page(pages) as usize) };
    assert_eq!(result, 0);
}

#[test]
fn both_calls_return_a_cookie_and_the_flags_granted() {
    let context = Context::new().unwrap();
    let granted = EVENT_MEMORY | CACHED_CPU | COHERENT_SYSTEM;
    let mut request = [1, 1, 0, EVENT_MEMORY & !SAME_VA];
    ioctl(&context, MEM_ALLOC, &mut request).unwrap();
    assert_eq!(request[..2], [granted, page(64)]);
    let mut request = [2, 2, 0, EVENT_MEMORY, 0, 0, 0, 0];
    ioctl(&context, MEM_ALLOC_EX, &mut request).unwrap();
    assert_eq!(request[..2], [granted, page(65)]);

    let memory = EventMemory::map(&context, page(65), 2).unwrap();
    let last = memory.object64(2 * page_size() / 16 - 1);
    assert_eq!((last.value(), last.error()), (0, 0));
    context
        .queue()
        .unwrap()
        .set(&[last.operation(SET, 7)])
        .unwrap();
    assert_eq!(last.value(), 7);
}

#[test]
fn bad_requests_get_the_errno_of_kbase() {
    let context = Context::new().unwrap();
    let refuse = |mut request: [u64; 8]| {
        let sent = request;
        let result = ioctl(&context, MEM_ALLOC_EX, &mut request);
        assert!(result.is_err() && request == sent, "{sent:x?}");
        errno(result)
    };
    let usual = EVENT_MEMORY;
    for request in [
        [1, 1, 0, usual, 0, 0, 0, 1],
        [1, 1, 0, usual, page(1), 0, 0, 0],
        [1, 1, 0, usual | FIXED, 0, 0, 0, 0],
        [1, 1, 0, usual | FIXED, 8, 0, 0, 0],
    ] {
        assert_eq!(refuse(request), EINVAL, "{request:x?}");
    }
    for flags in [
        0,
        usual | (1 << 30),
        usual | (1 << 40),
        usual & !(CPU_RD | GPU_RD),
        usual & !(CPU_WR | GPU_WR),
        usual & !(GPU_RD | GPU_WR),
        usual | COHERENT_SYSTEM | COHERENT_LOCAL,
        (usual | GPU_EX) & !CSF_EVENT,
        (usual | GPU_EX) & !GPU_WR,
        usual | FIXABLE,
        usual | GROW_ON_GPF,
    ] {
        assert_eq!(refuse([1, 1, 0, flags, 0, 0, 0, 0]), ENOMEM, "{flags:#x}");
    }
    for request in [
        [0, 0, 0, usual, 0, 0, 0, 0],
        [1, 2, 0, usual, 0, 0, 0, 0],
        [2, 1, 0, usual, 0, 0, 0, 0],
        [1, 1, 1, usual, 0, 0, 0, 0],
        [1, 1, 0, usual | FIXED, page(1), 0, 0, 0],
        [u64::MAX, u64::MAX, 0, usual, 0, 0, 0, 0],
    ] {
        assert_eq!(refuse(request), ENOMEM, "{request:x?}");
    }
    assert_eq!(errno(context.allocate(1, usual & !CSF_EVENT)), EOPNOTSUPP);
}

#[test]
fn withdrawn_flags_depend_on_the_version() {
    for (bit, last_minor) in [(20, 30), (27, 30), (5, 31), (7, 31)] {
        let allocate =
            |minor| Context::with_version(1, minor)?.allocate(1, EVENT_MEMORY | (1 << bit));
        allocate(last_minor).unwrap();
        assert_eq!(errno(allocate(last_minor + 1)), ENOMEM);
    }
}

#[test]
fn there_are_64_cookies_and_the_lowest_comes_first() {
    let context = Context::new().unwrap();
    let allocate = || context.allocate(1, EVENT_MEMORY);
    (64..128).for_each(|number| assert_eq!(allocate().unwrap(), page(number)));
    assert_eq!(errno(allocate()), ENOMEM);
    context.free(page(100)).unwrap();
    let _memory = EventMemory::map(&context, page(70), 1).unwrap();
    assert_eq!(
        [allocate().unwrap(), allocate().unwrap()],
        [page(70), page(100)]
    );
}

#[test]
fn a_context_has_64_mib_and_gets_back_what_it_frees() {
    let context = Context::new().unwrap();
    let half = 32 * MIB / page_size();
    assert_eq!(errno(context.allocate(2 * half + 1, EVENT_MEMORY)), ENOMEM);
    let mapped = context.event_memory(half).unwrap();
    let cookie = context.allocate(half, EVENT_MEMORY).unwrap();
    assert_eq!(errno(context.allocate(1, EVENT_MEMORY)), ENOMEM);
    Context::new().unwrap().event_memory(1).unwrap();

    drop(mapped);
    context.free(cookie).unwrap();
    context.allocate(2 * half, EVENT_MEMORY).unwrap();
}

#[test]
fn only_an_outstanding_cookie_can_be_freed() {
    let Client { context, memory } = Client::open();
    let cookie = context.allocate(1, EVENT_MEMORY).unwrap();
    for address in [
        0,
        cookie + 8,
        cookie + page(1),
        page(1 << 20),
        memory.address(),
    ] {
        assert_eq!(errno(context.free(address)), EINVAL, "{address:#x}");
    }
    context.free(cookie).unwrap();
    assert_eq!(errno(context.free(cookie)), EINVAL);
}

#[test]
fn bad_mappings_get_the_errno_of_kbase_and_leave_the_cookie() {
    let context = Context::new().unwrap();
    let cookie = context.allocate(2, EVENT_MEMORY).unwrap();
    let map = |offset, pages| errno(EventMemory::map(&context, offset, pages));
    assert_eq!([map(cookie, 1), map(cookie, 3)], [ENOMEM; 2]);
    for number in [0, 1, 4, 48, 63, 65, 127] {
        assert_eq!(map(page(number), 1), EINVAL, "page {number}");
    }
    assert_eq!([map(page(2), 1), map(page(128), 1)], [ENOMEM; 2]);
    assert_eq!(map(page(47), 1), EOPNOTSUPP);
    let private = EventMemory::map_with(&context, cookie, 2, PROT_READ, MAP_PRIVATE);
    assert_eq!(errno(private), EINVAL);
    for flags in [MAP_SHARED, MAP_SHARED | libc::MAP_FIXED] {
        let (hint, size, fd) = (1_usize << 33, 2 * page_size(), context.as_fd().as_raw_fd());
        // SAFETY: Nothing of ours lies at that address.
        let result =
            unsafe { libc::mmap(hint as *mut _, size, PROT_READ, flags, fd, cookie as i64) };
        let error = io::Error::last_os_error().raw_os_error();
        assert_eq!((result, error), (libc::MAP_FAILED, Some(EINVAL)));
    }
    EventMemory::map(&context, cookie, 2).unwrap();
    assert_eq!(map(cookie, 2), EINVAL);
}

#[test]
fn protection_cannot_exceed_the_flags() {
    let context = Context::new().unwrap();
    let unreadable = context.allocate(1, EVENT_MEMORY & !CPU_RD).unwrap();
    assert_eq!(errno(EventMemory::map(&context, unreadable, 1)), EPERM);
    let cookie = context.allocate(1, EVENT_MEMORY & !CPU_WR).unwrap();
    assert_eq!(errno(EventMemory::map(&context, cookie, 1)), EPERM);

    let memory = EventMemory::map_with(&context, cookie, 1, PROT_READ, MAP_SHARED).unwrap();
    // SAFETY: The mapping is ours.
    let result = unsafe { libc::mprotect(memory.address() as *mut _, page_size(), PROT_WRITE) };
    assert_eq!(result, -1);
    assert_eq!(
        errno(EventMemory::map(&context, memory.address(), 1)),
        EPERM
    );
}

#[test]
fn the_tracking_page_is_one_page_that_cannot_be_read() {
    let context = Context::new().unwrap();
    assert_eq!(errno(EventMemory::map(&context, page(3), 2)), EINVAL);
    let tracking = EventMemory::map(&context, page(3), 1).unwrap();
    let through_it = super::errno_at(&context, MEM_FREE, tracking.address() as usize);
    assert_eq!(through_it, libc::EFAULT);
}

#[test]
fn a_mapping_can_neither_grow_nor_move() {
    let client = Client::open();
    let (start, size) = (client.memory.address() as *mut _, page_size());
    let moving = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: Both calls are to fail, and nothing of ours lies at the new address.
    unsafe {
        assert_eq!(
            libc::mremap(start, size, 2 * size, libc::MREMAP_MAYMOVE),
            libc::MAP_FAILED
        );
        assert_eq!(
            libc::mremap(start, size, size, moving, 1_usize << 33),
            libc::MAP_FAILED
        );
    }
}

#[test]
fn a_region_lasts_until_its_last_piece_is_unmapped() {
    let client = Client::open();
    let queue = client.queue();
    let memory = client.context.event_memory(8).unwrap();
    let start = memory.address();
    let second_page = EventMemory::map(&client.context, start + page(1), 1).unwrap();
    assert_eq!(
        errno(EventMemory::map(&client.context, start + page(7), 2)),
        ENOMEM
    );
    mem::forget(memory);

    unmap(start, 4);
    unmap(start + page(4), 4);
    // The hole is free to the kernel, but its addresses still name the region's objects.
    let others = [1, 2, 8].map(|pages| client.context.event_memory(pages).unwrap());
    let add = Operation {
        val: 1,
        ..operation_at(start + page(1), ADD)
    };
    queue.set(&[add]).unwrap();
    assert_eq!(second_page.object32(0).value(), 1);
    assert!(others
        .iter()
        .all(|other| !(start..start + page(8)).contains(&other.address())));
    assert!(!client.has_error(&queue));

    drop(second_page);
    queue.set(&[add]).unwrap();
    assert!(client.has_error(&queue));
}

#[test]
fn a_child_has_the_queues_but_not_the_memory() {
    let client = Client::open();
    let (queue, [object]) = (client.queue(), client.objects());
    let cookie = client.context.allocate(1, EVENT_MEMORY).unwrap();
    in_child(|| {
        assert!(!fs::read_to_string("/proc/self/maps")
            .unwrap()
            .contains("mali0"));
        assert_eq!(errno(client.context.allocate(1, EVENT_MEMORY)), EINVAL);
        assert_eq!(errno(EventMemory::map(&client.context, cookie, 1)), EINVAL);
        EventMemory::map(&client.context, page(3), 1).unwrap();
        queue.cqs_set(object).unwrap();
    });
    assert_eq!(object.value(), 1);
}

#[test]
fn mem_sync_checks_its_range() {
    let Client { context, memory } = Client::open();
    let start = memory.address();
    let sync = |mut request: [u64; 4]| ioctl(&context, MEM_SYNC, &mut request);
    sync([start, start, page(1), 1]).unwrap();
    sync([start, start + 16, 16, 2]).unwrap();
    for request in [
        [start, start, 16, 0],
        [start + 16, start + 16, 16, 1],
        [page(1), start, 16, 1],
        [start, start + 1, page(1), 1],
        [start, start + 16, u64::MAX, 1],
    ] {
        assert_eq!(errno(sync(request)), EINVAL, "{request:x?}");
    }
}

#[test]
fn memory_and_commands_are_charged_to_the_cgroup() {
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
    fs::create_dir_all("/sys/fs/cgroup/kcpu").unwrap();
    let charged = || {
        let text = fs::read_to_string("/sys/fs/cgroup/kcpu/memory.current").unwrap();
        text.trim().parse::<usize>().unwrap()
    };
    in_child(|| {
        fs::write("/sys/fs/cgroup/kcpu/cgroup.procs", "0").unwrap();
        let client = Client::open();
        let before = charged();
        client
            .context
            .allocate(32 * MIB / page_size(), EVENT_MEMORY)
            .unwrap();
        assert!(charged() > before + 28 * MIB);

        let (before, [gate]) = (charged(), client.objects());
        let queues = [(); 32].map(|()| client.blocked_queue(gate));
        for queue in &queues {
            (0..255).for_each(|_| queue.set(&[gate.operation(ADD, 0); 32]).unwrap());
        }
        assert!(charged() > before + 4 * MIB);
    });
}
