// SPDX-License-Identifier: GPL-2.0

//! Streams, fence validation, queue ids and notifications.

use super::lowest_free_descriptor;
use guest_support::kbase::abi::*;
use guest_support::kbase::{ioctl, Context};
use guest_support::kcpu::{errno, in_child, limit_descriptors, Client};
use guest_support::{kbase, PATIENCE};
use libc::{EINVAL, ENOBUFS, ENOMEM};
use std::fs::{self, File};
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::thread;
use std::time::Duration;

#[test]
fn a_stream_is_an_inert_descriptor() {
    let context = Context::new().unwrap();
    let mut name = [b'a'; 32];
    assert_eq!(errno(ioctl(&context, STREAM_CREATE, &mut name)), EINVAL);
    // The last byte must be a NUL, even after an earlier one.
    name[..5].copy_from_slice(b"name\0");
    assert_eq!(errno(ioctl(&context, STREAM_CREATE, &mut name)), EINVAL);
    name[31] = 0;
    let fd = ioctl(&context, STREAM_CREATE, &mut name).unwrap();
    // SAFETY: The descriptor is new, and the queries change nothing.
    let (mut stream, fd_flags, mode) = unsafe {
        let mode = libc::fcntl(fd, libc::F_GETFL) & libc::O_ACCMODE;
        (File::from_raw_fd(fd), libc::fcntl(fd, libc::F_GETFD), mode)
    };
    assert_eq!((fd_flags, mode), (libc::FD_CLOEXEC, libc::O_RDONLY));
    let link = fs::read_link(format!("/proc/self/fd/{fd}")).unwrap();
    assert_eq!(link.to_str(), Some("anon_inode:name"));
    assert_eq!(errno(stream.read(&mut [0])), EINVAL);

    in_child(|| {
        limit_descriptors(lowest_free_descriptor() as u64);
        assert_eq!(errno(ioctl(&context, STREAM_CREATE, &mut name)), EINVAL);
    });
}

#[test]
fn only_a_sync_file_is_a_valid_fence() {
    let context = Context::new().unwrap();
    let fence = context.queue().unwrap().fence_signal().unwrap();
    let validate = |mut fd: i32| ioctl(&context, FENCE_VALIDATE, &mut fd);
    assert_eq!(validate(fence.as_fd().as_raw_fd()).unwrap(), 0);
    for fd in [-1, context.as_fd().as_raw_fd(), lowest_free_descriptor()] {
        assert_eq!(errno(validate(fd)), EINVAL);
    }
}

#[test]
fn there_are_256_queues_and_the_lowest_id_comes_first() {
    let context = Context::new().unwrap();
    let create = || {
        let mut reply = u64::MAX;
        (ioctl(&context, KCPU_QUEUE_CREATE, &mut reply), reply)
    };
    (0..256).for_each(|id| assert_eq!(create().1, id));
    let (result, reply) = create();
    assert_eq!((errno(result), reply), (ENOMEM, 0));

    context.delete_queue(200).unwrap();
    assert_eq!(errno(context.delete_queue(200)), EINVAL);
    let mut with_padding = 0xffff_ffff_ffff_ff07_u64;
    ioctl(&context, KCPU_QUEUE_DELETE, &mut with_padding).unwrap();
    assert_eq!([create().1, create().1], [7, 200]);
}

#[test]
fn read_never_blocks_and_events_merge() {
    let context = Context::new().unwrap();
    let read = || {
        let mut buffer = [0xff; 100];
        assert_eq!(context.read(&mut buffer).unwrap(), 64);
        assert_eq!((&buffer[..64], buffer[64]), (&[0; 64][..], 0xff));
    };
    read();
    context.signal_event().unwrap();
    context.signal_event().unwrap();

    assert_eq!(errno(context.read(&mut [0; 63])), ENOBUFS);
    // SAFETY: The kernel cannot write there.
    let faulted = unsafe { libc::read(context.as_fd().as_raw_fd(), std::ptr::null_mut(), 64) };
    assert_eq!(faulted, -1);
    assert_eq!(
        kbase::poll(&context, Duration::ZERO),
        libc::POLLIN | libc::POLLRDNORM
    );
    read();
    assert!(!context.has_event(Duration::ZERO));
}

#[test]
fn a_set_wakes_a_poller_and_other_commands_do_not() {
    let client = Client::open();
    let (queue, [object]) = (client.queue(), client.objects());
    queue.fence_wait(queue.fence_signal().unwrap()).unwrap();
    queue.wait(&[object.operation(LE, 0)], 0).unwrap();
    queue.error_barrier().unwrap();
    assert!(!client.context.has_event(Duration::ZERO));

    let start = std::time::Instant::now();
    thread::scope(|scope| {
        let poller = scope.spawn(|| client.context.has_event(PATIENCE));
        thread::sleep(Duration::from_millis(200));
        queue.cqs_set(object).unwrap();
        assert!(poller.join().unwrap());
    });
    assert!(
        start.elapsed() < PATIENCE,
        "the poller slept through the event"
    );
}
