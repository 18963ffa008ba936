// SPDX-License-Identifier: GPL-2.0

//! The commands that ENQUEUE refuses.

use super::{lowest_free_descriptor, read_only};
use guest_support::kbase::abi::*;
use guest_support::kbase::{ioctl, Status};
use guest_support::kcpu::{errno, in_child, limit_descriptors, operation_at, Client, BAD_ADDRESS};
use libc::{EBUSY, EFAULT, EINVAL, EMFILE, ENOENT, ENOMEM, EOPNOTSUPP};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

const CQS_KINDS: [u8; 4] = [CQS_WAIT, CQS_SET, CQS_WAIT_OPERATION, CQS_SET_OPERATION];

fn pointing_at(kind: u8, pointer: u64, nr_objs: u32) -> Command {
    Command {
        kind,
        pointer,
        nr_objs,
        ..Command::default()
    }
}

#[test]
fn checks_come_in_the_order_of_kbase() {
    let client = Client::open();
    let [gate] = client.objects();
    let (idle, full) = (client.queue(), client.blocked_queue(gate));
    (0..255).for_each(|_| full.error_barrier().unwrap());
    let enqueue = |nr_commands, id, addr| {
        let padding = [0xff; 3];
        let mut request = Enqueue {
            addr,
            nr_commands,
            id,
            padding,
        };
        ioctl(&client.context, KCPU_QUEUE_ENQUEUE, &mut request)
    };
    for count in [0, 2, u32::MAX] {
        assert_eq!(errno(enqueue(count, full.id(), BAD_ADDRESS)), EINVAL);
    }
    assert_eq!(errno(enqueue(1, 9, BAD_ADDRESS)), EINVAL);
    assert_eq!(errno(enqueue(1, full.id(), BAD_ADDRESS)), EBUSY);
    assert_eq!(errno(enqueue(1, idle.id(), BAD_ADDRESS)), EFAULT);

    let barrier = pointing_at(ERROR_BARRIER, 0, 0);
    enqueue(1, idle.id(), read_only(barrier) as u64).unwrap();
    assert_eq!(errno(client.context.enqueue(9, &barrier)), EINVAL);
    for index in 0..7 {
        let mut padded = pointing_at(FENCE_SIGNAL, BAD_ADDRESS, 0);
        padded.padding[index] = 1;
        assert_eq!(errno(idle.enqueue(&padded)), EINVAL);
    }
}

#[test]
fn commands_out_of_scope_are_refused() {
    let queue = Client::open().queue();
    for kind in (6..=u8::MAX).filter(|&kind| kind != ERROR_BARRIER) {
        let expected = if matches!(kind, 9 | 10) {
            EOPNOTSUPP
        } else {
            EINVAL
        };
        let command = Command::new(kind, &[0_u64; 6]);
        assert_eq!(errno(queue.enqueue(&command)), expected, "type {kind}");
    }
}

#[test]
fn a_full_queue_refuses_and_raises_an_event_once_it_has_room() {
    let client = Client::open();
    let [gate] = client.objects();
    let (source, queue) = (client.blocked_queue(gate), client.queue());
    queue.fence_wait(source.fence_signal().unwrap()).unwrap();
    (0..255).for_each(|_| queue.error_barrier().unwrap());

    let free = lowest_free_descriptor();
    let mut fence = Fence {
        fd: -7,
        stream_fd: -8,
    };
    assert_eq!(
        errno(queue.enqueue(&Command::with_fence(FENCE_SIGNAL, &mut fence))),
        EBUSY
    );
    assert_eq!(
        (fence.fd, fence.stream_fd, lowest_free_descriptor()),
        (-7, -8, free)
    );
    assert_eq!(client.dump().len(), 2 + 256);
    assert!(!client.context.has_event(Duration::ZERO));

    // Signals the fence with no event of its own.
    drop(source);
    assert!(client.context.has_event(guest_support::PATIENCE));
    assert_eq!(queue.fence_signal().unwrap().status(), Status::Signalled);
}

#[test]
fn a_cqs_command_has_1_to_32_readable_objects() {
    let client = Client::open();
    let queue = client.queue();
    let zeros = read_only([0_u64; 3 * 33]) as u64;
    for kind in CQS_KINDS {
        for count in [0, 33, u32::MAX] {
            assert_eq!(
                errno(queue.enqueue(&pointing_at(kind, zeros, count))),
                EINVAL
            );
        }
        for count in [1, 32] {
            assert_eq!(
                errno(queue.enqueue(&pointing_at(kind, BAD_ADDRESS, count))),
                ENOMEM
            );
            queue.enqueue(&pointing_at(kind, zeros, count)).unwrap();
        }
    }
}

#[test]
fn one_bad_object_refuses_the_whole_command() {
    let client = Client::open();
    let (queue, [good]) = (client.queue(), client.objects());
    let start = client.memory.address();
    for (offset, data_type) in [(4, U32), (1, U32), (8, U64), (16, 2), (16, 255)] {
        let bad = Operation {
            data_type,
            ..operation_at(start + offset, 0)
        };
        assert_eq!(errno(queue.set(&[good.operation(ADD, 1), bad])), EINVAL);
        assert_eq!(errno(queue.wait(&[good.operation(GT, 0), bad], 0)), EINVAL);
    }
    assert_eq!(
        errno(queue.enqueue(&Command::new(CQS_SET, &[start, start + 4]))),
        EINVAL
    );
    let wait = [Wait {
        addr: start + 4,
        ..Wait::default()
    }];
    assert_eq!(errno(queue.enqueue(&Command::new(CQS_WAIT, &wait))), EINVAL);
    assert_eq!((good.value(), client.dump().len()), (0, 0));
    assert!(!client.has_error(&queue));
}

#[test]
fn padding_in_objects_is_ignored() {
    let client = Client::open();
    let [object] = client.objects();
    let padded = [Operation {
        padding: [0xff; 6],
        ..object.operation(SET, 3)
    }];
    let command = Command {
        inherit_err_flags: u32::MAX,
        ..Command::new(CQS_SET_OPERATION, &padded)
    };
    client.queue().enqueue(&command).unwrap();
    assert_eq!(object.value(), 3);

    let padded = [Wait {
        addr: object.address(),
        val: 2,
        padding: u32::MAX,
    }];
    let queue = client.queue();
    queue.enqueue(&Command::new(CQS_WAIT, &padded)).unwrap();
    assert_eq!(queue.fence_signal().unwrap().status(), Status::Signalled);
}

#[test]
fn a_fence_wait_needs_a_sync_file() {
    let client = Client::open();
    let queue = client.queue();
    assert_eq!(
        errno(queue.enqueue(&pointing_at(FENCE_WAIT, BAD_ADDRESS, 0))),
        ENOMEM
    );
    for fd in [
        -1,
        client.context.as_fd().as_raw_fd(),
        lowest_free_descriptor(),
    ] {
        let fence = read_only(Fence { fd, stream_fd: 0 }) as u64;
        assert_eq!(
            errno(queue.enqueue(&pointing_at(FENCE_WAIT, fence, 0))),
            ENOENT
        );
    }
}

#[test]
fn a_fence_signal_returns_a_close_on_exec_descriptor() {
    let queue = Client::open().queue();
    let free = lowest_free_descriptor();
    let mut fence = Fence {
        fd: -1,
        stream_fd: 77,
    };
    queue
        .enqueue(&Command::with_fence(FENCE_SIGNAL, &mut fence))
        .unwrap();
    assert_eq!((fence.fd, fence.stream_fd), (free, 77));
    // SAFETY: The descriptor is ours.
    unsafe {
        assert_eq!(libc::fcntl(free, libc::F_GETFD), libc::FD_CLOEXEC);
        libc::close(free);
    }
    in_child(|| {
        limit_descriptors(free as u64);
        assert_eq!(errno(queue.fence_signal()), EMFILE);
    });
}

#[test]
fn a_fence_signal_that_faults_loses_no_descriptor_or_number() {
    let client = Client::open();
    let [gate] = client.objects();
    let queue = client.blocked_queue(gate);
    let free = lowest_free_descriptor();
    for fence in [BAD_ADDRESS, read_only(Fence::default()) as u64] {
        assert_eq!(
            errno(queue.enqueue(&pointing_at(FENCE_SIGNAL, fence, 0))),
            EFAULT
        );
        assert_eq!(lowest_free_descriptor(), free);
    }
    queue.fence_signal().unwrap();
    let dump = client.dump();
    assert!(
        dump.len() == 2 && dump[1].ends_with("fence_seqno:0x0000000000000001"),
        "{dump:?}"
    );
}
